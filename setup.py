"""Hand the facts in settings.ini to setuptools."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

root = Path(__file__).parent
settings = ConfigParser()
settings.read(root / "settings.ini", encoding="utf-8")
package = settings["package"]


def lines(value: str) -> list[str]:
    return value.strip().splitlines()


setup(
    version=package["version"],
    description=package["description"],
    keywords=package["keywords"],
    long_description=(root / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    packages=find_packages(include=["slope_nb", "slope_nb.*"]),
    package_data={"slope_nb": ["py.typed"]},
    install_requires=lines(package["requirements"]),
    extras_require={name: lines(value) for name, value in settings["extras"].items()},
    entry_points={"console_scripts": lines(package["console_scripts"])},
)
