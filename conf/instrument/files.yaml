# Recorded files under `input=`.
driver: files
