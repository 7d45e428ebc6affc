# The published capacity test, then a sweep and a pulse at a set SOC. `battgrade grade --help` lists its values.
name: full
