# A Keysight N5700 or N8700 supply behind a blocking diode, and the first module of an N3300A-series load.
# This dialect arms no watchdog and no under-voltage cut-off: after a crash the load would go on discharging.
# docs/scpi.md gives the source of each command.
source: >-
  Keysight Series N5700 User's Guide and Series N8700 User's Guide, chapter 5;
  Keysight N3300A-series Programming Guide, chapter 4
supply:
  identity: N[58]7\d\d
  defaults:
    - INIT:CONT OFF
    - ABOR
    # With auto-restart the output would come back on by itself after a power cut.
    - OUTP:PON:STAT RST
  least_protect_v:
    # The models of 60 V and more. The others go down to 2 V or less.
    N57([46][7-9]|[57][0-2])|N87([35][7-9]|[46][0-2]): 5
  setup:
    # The voltage must stay 5 % under the protection level and over the low limit at every step.
    - VOLT:LIM:LOW 0
    - VOLT 0
    - VOLT:PROT:LEV {v_protect:.3f}
    - VOLT {v_max:.3f}
    - CURR 0
    # This protection trips on reaching constant current, which is how a battery is charged.
    - CURR:PROT:STAT OFF
    - OUTP:PROT:CLE
  unchanged: ["VOLT:PROT:LEV?"]
  set_current: CURR {current_a:.4f}
  switch_on: [OUTP ON]
  switch_off: OUTP OFF
  is_on: OUTP?
  trips:
    STAT:QUES:COND?:
      1: over-voltage
      2: over-current
      4: power failure
      16: over-temperature
      512: the inhibit input
  max_voltage: VOLT? MAX
  max_current: CURR? MAX
load:
  identity: N330\d
  defaults:
    - ABOR
    - TRAN OFF
    - FUNC:MODE FIX
    - CURR:MODE FIX
    - CURR:PROT:DEL 0.1
    - SENS:CURR:RANG MAX
    - SENS:VOLT:RANG MAX
  setup:
    # No *RST here: it switches this load's input on.
    - CHAN 1
    - INP OFF
    - INP:SHOR OFF
    - FUNC CURR
    - CURR:RANG MAX
    - CURR 0
    - CURR:PROT {limit_a:.3f}
    - CURR:PROT:STAT ON
    - INP:PROT:CLE
  unchanged: ["CURR:PROT?"]
  set_current: CURR {current_a:.4f}
  switch_on: [INP ON]
  switch_off: INP OFF
  is_on: INP?
  trips:
    STAT:CHAN:COND?:
      16: over-temperature
      256: reversed sense leads
      2048: reversed input
      4096: over-voltage
      8192: over-current or over-power
  max_voltage: VOLT? MAX
  max_current: CURR? MAX
