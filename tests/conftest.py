"""Hypothesis profiles: a repeatable default, and `--hypothesis-profile deep` for a long search."""

from hypothesis import HealthCheck, settings

# No test is timed, so a busy machine cannot fail one.
UNTIMED = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}

settings.register_profile("quick", max_examples=100, derandomize=True, **UNTIMED)
settings.register_profile("deep", max_examples=1200, derandomize=False, print_blob=True, **UNTIMED)
settings.load_profile("quick")
