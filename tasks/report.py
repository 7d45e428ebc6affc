"""The pages, certificates and workbook of the whole lot."""

from prefect import task

from battgrade.pipeline.stages import report as stage

from .retries import ON_A_BUSY_FILE

report = task(name="report", **ON_A_BUSY_FILE)(stage.report)
