"""Recorded files, or an earlier run's measurements, of a chunk of modules."""

from prefect import task

from battgrade.pipeline.stages import read as stage

from .retries import ON_A_BUSY_FILE

read = task(name="read", **ON_A_BUSY_FILE)(stage.read)
take_over = task(name="take over", **ON_A_BUSY_FILE)(stage.take_over)
