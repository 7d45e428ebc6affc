# A Keysight RP793xA or RP794xA regenerative supply, which sources and sinks. The other RP7900 models lack the
# under-voltage protection. In current priority the set-point is the only current limit that can be programmed.
# docs/scpi.md gives the source of each command.
source: Keysight RP7900 Series Operating and Service Guide, chapters 4 and 5 and appendix A
supply:
  identity: RP79[34]
  defaults:
    # A list goes on running while the output is off, and takes it over when it is switched on.
    - INIT:CONT:TRAN OFF
    - ABOR:TRAN
    - CURR:MODE FIX
    - VOLT:MODE FIX
    - CURR:SLEW MAX
    - OUTP:DEL:FALL 0
    - OUTP:DEL:RISE 0
    - OUTP:COUP OFF
    - VOLT:PROT:LOW:DEL MIN
    - OUTP:PON:STAT RST
  unfit:
    - name: safety disconnect
      when: {"SYST:SDS:ENAB?": 1, "OUTP:REL:LOCK?": 0}
      because: >-
        an SD1000A opens its relays whenever the output is off, so a resting module cannot be read. If your
        safety rules allow it, lock the relays closed with OUTP:REL:LOCK ON, and then try the emergency stop.
  setup:
    - FUNC CURR
    - CURR 0
    - VOLT:PROT {v_protect:.3f}
    - VOLT:LIM {v_max:.3f}
    - VOLT:PROT:LOW {v_min:.3f}
    - OUTP:PROT:WDOG:DEL {watchdog_s:.0f}
    - OUTP:PROT:CLE
  unchanged: ["VOLT:PROT?", "VOLT:LIM?"]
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
      16: a unit in parallel
      32: the safety disconnect
      64: under-voltage
  watchdog_trips:
    STAT:QUES1:COND?: 2048
  watchdog_on: OUTP:PROT:WDOG ON
  max_voltage: VOLT:LIM? MAX
  max_current: CURR? MAX
