"""The SOH of a chunk of modules."""

from prefect import task

from battgrade.pipeline.stages import soh as stage

from .retries import ON_A_BUSY_FILE

soh = task(name="soh", **ON_A_BUSY_FILE)(stage.soh)
