"""The grades of the whole lot."""

from prefect import task

from battgrade.pipeline.stages import grade as stage

from .retries import ON_A_BUSY_FILE

grade = task(name="grade", **ON_A_BUSY_FILE)(stage.grade)
