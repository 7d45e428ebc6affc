"""The capacities of a chunk of modules, and all else that their logs show."""

from prefect import task

from battgrade.pipeline.stages import capacity as stage

from .retries import ON_A_BUSY_FILE

capacity = task(name="capacity", **ON_A_BUSY_FILE)(stage.capacity)
