"""The stage that measures: a thread for each channel, with its alarms and its console."""
