"""Only the list of packages is here: pyproject.toml cannot both find them and add configs/ as one more."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["enhtorch*"]), "enhtorch.configs"],
    package_dir={"enhtorch": "enhtorch", "enhtorch.configs": "configs"},
)
