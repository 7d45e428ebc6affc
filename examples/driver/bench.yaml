# python examples/driver/pretend_supply.py
# battgrade grade instrument=examples/driver/bench.yaml module=paper_18650 protocol=short batch.size=1
_target_: line_supply.LineSupply
max_current_a: 5  # A key of the class, shared by all channels.
channels:
  "1": {host: 127.0.0.1, port: 5026}
