from setuptools import setup

NAME = "splathloc_ros"

setup(
    name=NAME,
    version="0.3.0",
    packages=[NAME],
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", ["launch/localizer.launch.xml"]),
        (f"share/{NAME}/config", ["config/localizer.yaml"]),
    ],
    entry_points={"console_scripts": [f"localizer = {NAME}.node:main"]},
)
