"""The SOC of a chunk of modules."""

from prefect import task

from battgrade.pipeline.stages import soc as stage

from .retries import ON_A_BUSY_FILE

soc = task(name="soc", **ON_A_BUSY_FILE)(stage.soc)
