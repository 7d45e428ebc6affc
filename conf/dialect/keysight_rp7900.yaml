# A Keysight RP793xA or RP794xA regenerative supply, which sources and sinks. The other RP7900 models lack the
# under-voltage protection. In current priority the set-point is the only current limit that can be programmed.
source: Keysight RP7900 Series Operating and Service Guide, chapters 4 and 5
supply:
  identity: RP79[34]
  setup:
    - FUNC CURR
    - CURR 0
    - VOLT:PROT {v_protect:.3f}
    - VOLT:LIM {v_max:.3f}
    - VOLT:PROT:LOW {v_min:.3f}
    - OUTP:PROT:WDOG:DEL {watchdog_s:.0f}
    - OUTP:PROT:CLE
  set_current: CURR {current_a:.4f}
  before_discharge:
    - VOLT:PROT:LOW:STAT ON
  switch_on:
    - OUTP:PROT:WDOG ON
    - OUTP ON
  switch_off: OUTP OFF
  is_on: OUTP?
  after_off:
    - OUTP:PROT:WDOG OFF
    - VOLT:PROT:LOW:STAT OFF
  trips:
    STAT:QUES1:COND?:
      1: over-voltage
      2: over-current
      4: power failure
      8: over-power while charging
      16: over-temperature
      32: over-power while discharging
      64: reversed sense leads
      512: the inhibit input
      4096: excessive output dynamics
    STAT:QUES2:COND?:
      32: the safety disconnect
      64: under-voltage
  watchdog_trips:
    STAT:QUES1:COND?: 2048
