"""The circuit fits of a chunk of modules."""

from prefect import task

from battgrade.pipeline.stages import fit as stage

from .retries import ON_A_BUSY_FILE

fit = task(name="fit", **ON_A_BUSY_FILE)(stage.fit)
