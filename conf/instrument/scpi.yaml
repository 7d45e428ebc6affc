# Programmable supplies and loads. There is no default address: copy this file, list your channels as in
# docs/scpi.md, and run with instrument=your_bench.yaml.
#
# channels:
#   "1": {supply: "TCPIP::HOST::5025::SOCKET", max_current_a: 40}
driver: scpi
