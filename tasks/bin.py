"""The packs of the whole lot."""

from prefect import task

from battgrade.pipeline.stages import bin as stage

from .retries import ON_A_BUSY_FILE

bin = task(name="bin", **ON_A_BUSY_FILE)(stage.bin)
