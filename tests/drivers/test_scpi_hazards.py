"""The scpi driver on instruments that behave as their makers say, and as their last user left them."""

import json
import math
import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import yaml
from bench_rig import Circuit, paper_unit
from fake_bench import FakeBench
from mock_scpi import on_a_serial_port
from processes import wait_until

from battgrade import presets
from battgrade.bench.channel import DeviceLimits, Waveform
from battgrade.bench.drivers.scpi.settings import ScpiSettings
from battgrade.bench.instruments import holding
from battgrade.bench.runner import Runner
from battgrade.bench.safety.guard import Guard, Trip
from battgrade.bench.safety.limits import Limits
from battgrade.bench.simulator.lot import make_battery
from battgrade.errors import BenchFault, ConfigError
from battgrade.records import ModuleType

MODULE = ModuleType(rated_ah=32, v_min=12, v_max=16.8, series=4)
CELL = ModuleType(rated_ah=32, v_min=3, v_max=4.2)
LIMITS = DeviceLimits(v_min=11, v_max=17, current_a=50)
both = pytest.mark.parametrize("kind", ["scpi", "scpi_pair"])
needs_pty = pytest.mark.skipif(os.name == "nt", reason="Windows has no pseudo-terminals")


def bench(kind="scpi", count=1, daq=False, **keys):
    return FakeBench(kind, MODULE, [paper_unit("paper_4s1p") for _ in range(count)], daq=daq, **keys)


def channel_of(fake, **keys):
    config = fake.config | {"channels": {"1": fake.config["channels"]["1"] | keys}}
    return ScpiSettings.parse(config).make_channels(fake.module)[0]


def opened(fake, limits=LIMITS, **keys):
    channel = channel_of(fake, **keys)
    channel.open(limits)
    return channel


def amps(channel, set_a=None):
    if set_a is not None:
        channel.set_current(set_a)
    return pytest.approx(channel.read(1, 1).current_a[-1], abs=0.01)


def own_dialect(path, name, **changes):
    """A packaged dialect with only the keys of the first release, as a user's copy has them."""
    first = "identity setup set_current before_discharge switch_on switch_off is_on after_off trips watchdog_trips"
    dialect = presets.load("dialect", name)
    for role in {"supply", "load"} & set(dialect):
        dialect[role] = {key: value for key, value in dialect[role].items() if key in first.split()}
    path.write_text(yaml.safe_dump(dialect | {"supply": dialect["supply"] | changes}))
    return str(path)


@pytest.mark.parametrize(
    ("module", "diode_v"),
    [(MODULE, 0.5), (CELL, lambda current_a: 0.3 + 0.04 * math.log1p(current_a) + 0.01 * current_a)],
)
def test_a_charge_finishes_behind_a_diode_with_the_supplys_limit_at_the_trip_voltage(module, diode_v):
    with FakeBench("scpi_pair", module, [make_battery(module, 90, 75)], daq=False) as fake:
        supply, guard = fake.mocks[0], Guard(fake.channels()[0], module, Limits())
        supply.diode_v, backstops_v = diode_v, []
        with guard.session():
            guard.on_block = lambda block, set_a: backstops_v.extend(
                [supply.state["v_limit"] - supply._drop_v()] * (set_a > 0)
            )
            runner = Runner(guard, 30)
            assert runner.run_current(1, 0.1) > 0.2 * 0.9 * module.rated_ah
        assert runner.trace().current_a[-1] < 0.11 * module.rated_ah
        assert backstops_v == pytest.approx([Limits().for_device(module).v_max] * len(backstops_v), abs=0.01)


@pytest.mark.parametrize(("diode_v", "keys"), [(0.0, {}), (0.5, {}), (1.4, {"diode_drop_v": 1.5})])
def test_a_voltage_that_reads_low_does_not_lift_the_supplys_limit(diode_v, keys):
    with bench("scpi_pair") as fake:
        supply = fake.mocks[0]
        supply.diode_v, channel = diode_v, opened(fake, **keys)
        assert amps(channel, 10) == 10
        fake.rigs["1"].spoil = lambda trace: replace(trace, voltage_v=trace.voltage_v - 0.8)
        for current_a in (10, 5, 9):
            assert amps(channel, current_a) == current_a
            assert supply.state["v_limit"] == pytest.approx(LIMITS.v_max + diode_v, abs=0.01)


def test_a_supply_with_no_room_for_a_diode_is_armed_without_one():
    with bench("scpi_pair") as fake:
        opened(fake, DeviceLimits(40, 62, 50))
        assert fake.mocks[0].state["v_limit"] == 62


def test_an_lfp_cell_runs_on_a_supply_whose_protection_starts_at_5_v():
    with FakeBench("scpi_pair", CELL, [Circuit(0.002, ocv_v=3.2)], daq=False) as fake:
        channel = opened(fake, DeviceLimits(2.25, 3.65, 50))
        assert amps(channel, 5) == 5 and fake.mocks[0].state["v_over"] == 5


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("master/slave", "a unit in parallel"),
        ("safety disconnect", "safety"),
        ("over-temperature", "over-temp"),
    ],
)
def test_each_protection_is_a_trip_also_beside_the_watchdog(cause, words):
    with bench() as fake:
        channel = opened(fake)
        channel.set_current(5)
        fake.mocks[0].latched |= {cause, "watchdog"}
        with pytest.raises(Trip, match=words):
            channel.read(1, 1)


def test_a_safety_disconnect_is_refused_until_its_relays_are_locked():
    with bench() as fake:
        fake.mocks[0].state["sds"], channel = True, channel_of(fake)
        with pytest.raises(ConfigError, match=r"SD1000A.*OUTP:REL:LOCK ON"):
            channel.open(LIMITS)
        fake.mocks[0].state["relays_locked"] = True
        channel.open(LIMITS)
        assert channel.read(1, 1).voltage_v == pytest.approx(14.8, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "left"),
    [
        ("scpi", {"off_delay_s": 600}),
        ("scpi", {"current_mode": "LIST"}),
        ("scpi_pair", {"current_mode": "LIST"}),
        ("scpi_pair", {"transient": True}),
    ],
)
def test_what_the_last_user_left_does_not_change_the_current(kind, left):
    with bench(kind) as fake:
        fake.mocks[-1].state |= left
        channel = opened(fake)
        assert amps(channel, -5) == -5
        channel.off()
        assert not fake.rigs["1"].is_on


def test_a_delay_left_on_the_under_voltage_cut_off_is_taken_off():
    with bench() as fake:
        fake.mocks[0].state["under_delay_s"], fake.rigs["1"].load.ocv_v = 2000, 11.1
        with pytest.raises(Trip, match="under-voltage"):
            amps(opened(fake), -30)


def test_auto_restart_is_turned_off_with_one_write_to_flash():
    with bench("scpi_pair") as fake:
        supply = fake.mocks[0]
        supply.state["power_on"], channel = "AUTO", channel_of(fake)
        for _ in range(3):
            channel.open(LIMITS)
        channel.set_current(5)
        supply.restart()
        assert not fake.rigs["1"].is_on and supply.received.count("OUTP:PON:STAT RST") == 1


@both
def test_an_instrument_that_restarted_in_a_rest_is_not_switched_on_unarmed(kind):
    with bench(kind) as fake:
        channel = opened(fake)
        fake.mocks[-1].restart()
        with pytest.raises(BenchFault, match="was restarted"):
            channel.set_current(-5)
        assert not fake.mocks[-1].state["on"] and not fake.mocks[-1].latched
        channel.open(LIMITS)
        assert amps(channel, -5) == -5


def test_a_mainframe_left_on_another_module_is_still_read_and_switched_off():
    with bench("scpi_pair") as fake:
        load = fake.mocks[1]
        opened(fake).set_current(-5)
        load.state["channel"] = 2
        fake.settings.make_channels(None)[0].off()
        assert not fake.rigs["1"].is_on
        load.state["channel"] = 2
        load.latched.add("over-current")
        with pytest.raises(Trip, match="over-current"):
            opened(fake)


def test_commands_that_a_firmware_lacks_do_not_stop_the_channel():
    with bench(timeout_s=0.5) as fake:
        fake.mocks[0].unknown |= {"sds", "off_delay_s", "current_mode", "power_on"}
        channel = opened(fake)
        assert amps(channel, 5) == 5
        channel.open(LIMITS)
        assert {name: passed for name, passed, _ in channel.survey()}["safety disconnect"] is None


@both
def test_a_latch_is_reported_by_open_and_the_channel_is_then_open(kind):
    with bench(kind) as fake:
        fake.mocks[0].latched.add("over-voltage")
        channel = fake.settings.make_channels(None)[0]
        channel.off()
        with pytest.raises(Trip, match="over-voltage"):
            channel.open(LIMITS)
        assert amps(channel) == 0 and amps(channel, 5) == 5
        channel.close()
        channel.off()
        channel.open(LIMITS)


@pytest.mark.parametrize(("fault", "times"), [("garbage", 1), ("error", 1), ("lost", 1), ("lost", math.inf)])
def test_a_latch_is_not_lost_wherever_open_breaks(fault, times):
    """Each attempt has a new channel, as a resumed run does."""
    with bench(timeout_s=0.1) as fake:
        supply, struck = fake.mocks[0], 0
        opened(fake)
        lines = len(supply.received)
        for after in range(lines) if fault != "lost" else (3, 6, lines // 2, *range(lines - 7, lines, 2)):
            supply.latched.add("over-voltage")
            planned = supply.faults.add(fault, after_calls=after, times=times)
            with pytest.raises(Trip, match="over-voltage"):
                for _ in range(5):
                    try:
                        opened(fake)
                    except BenchFault:
                        supply.faults.planned.clear()
            supply.faults.planned.clear()
            struck += bool(planned.struck)
        assert struck >= 6


def test_a_users_older_dialect_works_and_its_clearing_loses_no_latch(tmp_path):
    path = own_dialect(
        tmp_path / "own.yaml", "keysight_rp7900", after_off=["OUTP:PROT:WDOG OFF", "OUTP:PROT:CLE"]
    )
    with bench(dialect=path) as fake:
        channel = opened(fake)
        assert amps(channel, 5) == 5
        fake.mocks[0].latched.add("over-current")
        channel.close()
        with pytest.raises(Trip, match="over-current"):
            channel.open(LIMITS)
        assert [passed for _, passed, _ in channel.survey()] == [True, None, None, None]


def test_a_users_older_dialect_charges_behind_a_diode(tmp_path):
    with bench("scpi_pair", dialect=own_dialect(tmp_path / "own.yaml", "keysight_n5700_n3300")) as fake:
        fake.rigs["1"].load.ocv_v = 16.7
        assert amps(opened(fake), 5) == 5


@both
@pytest.mark.parametrize("trouble", ["a latch", "a dropped link", "a garbled reply", "a failed DAQ"])
def test_the_current_can_be_read_after_off(kind, trouble):
    with bench(kind, daq=True, timeout_s=0.4) as fake:
        channel, instrument = opened(fake), fake.mocks[-1]
        channel.set_current(-5)
        {
            "a latch": lambda: instrument.latched.add("over-current"),
            "a dropped link": instrument.drop_connections,
            "a garbled reply": lambda: instrument.faults.add("garbage"),
            "a failed DAQ": lambda: fake.daq.faults.add("lost", times=math.inf),
        }[trouble]()
        with pytest.raises((BenchFault, Trip)):
            channel.read(1, 1)
        if trouble == "a failed DAQ":
            with pytest.raises(BenchFault):
                channel.off()
        else:
            channel.off()
        assert amps(channel) == 0 and bool(instrument.latched) == (trouble == "a latch")


@pytest.mark.parametrize("stuck_a", [0, 3])
def test_a_sweeps_source_that_stays_on_shows_after_off(stuck_a):
    with bench(daq=True) as fake:
        channel, rig = opened(fake), fake.rigs["1"]
        assert list(channel.play(Waveform(np.sin(np.arange(20) * np.pi / 10), 20, 2)))
        drive = rig.drive
        rig.drive = lambda source, current_a, **more: drive(
            source, stuck_a if source == "daq" else current_a, **more
        )
        rig.drive("daq", 0)
        for _ in range(2):
            channel.off()
            assert amps(channel) == stuck_a
        assert not fake.daq.tasks


def test_a_clipped_temperature_is_passed_on():
    with bench(daq=True) as fake:
        fake.rigs["1"].spoil = lambda trace: replace(trace, temperature_c=trace.temperature_c + 120)
        assert np.isposinf(opened(fake).read(1, 0.5).temperature_c).all()


def test_the_survey_gives_identity_and_ranges_and_tries_the_watchdog():
    with bench() as fake:
        channel = opened(fake, max_current_a=250)
        answers = {name: (passed, detail) for name, passed, detail in channel.survey()}
        assert answers["supply identity"] == (True, fake.mocks[0].identity)
        assert answers["supply current range"] == (False, "up to 200 A; max_current_a is 250 A")
        assert answers["supply voltage range"][0] and answers["supply watchdog"][0]
        assert not fake.rigs["1"].events and fake.mocks[0].state["watchdog_s"] == 300
        assert amps(channel, 5) == 5


def test_the_survey_finds_a_watchdog_that_another_program_feeds():
    with bench() as fake:
        clock, sleep = fake.rigs["1"].clock, fake.rigs["1"].clock.sleep

        def with_a_web_page_open(duration_s):
            for _ in range(10):
                sleep(duration_s / 10)
                fake.mocks[0].answer("MEAS:VOLT?", lambda reply: None)

        clock.sleep = with_a_web_page_open
        name, passed, detail = opened(fake).survey()[-1]
        assert name == "supply watchdog" and passed is False and "other program" in detail


def test_one_supply_under_two_addresses_stops_both_channels():
    with bench(count=2) as fake:
        fake.config["channels"]["2"]["supply"] = fake.mocks[0].address.replace("127.0.0.1", "localhost")
        first, second = ScpiSettings.parse(fake.config).make_channels(MODULE)
        first.open(LIMITS)
        for action in (lambda: second.open(LIMITS), lambda: first.set_current(5)):
            with pytest.raises(ConfigError, match="are one instrument"):
                action()
        assert not fake.rigs["1"].events


@pytest.mark.parametrize(("serial", "keys"), [("0", {}), ("123456", {"unique_serials": False})])
def test_instruments_without_serials_of_their_own_work_side_by_side(serial, keys):
    with bench(count=2, **keys) as fake:
        for mock in fake.mocks:
            mock.identity = mock.IDENTITY.format(serial=serial)
        for channel in fake.channels():
            channel.open(LIMITS)
            assert amps(channel, 5) == 5


def test_another_instrument_at_the_address_is_not_taken_for_ours():
    with bench() as fake:
        channel = opened(fake)
        channel.close()
        fake.mocks[0].identity = fake.mocks[0].IDENTITY.format(serial="MY7")
        for action in (channel.off, lambda: channel.open(LIMITS)):
            with pytest.raises(BenchFault, match=r"is now.*MY7"):
                action()


OTHER_RUN = """
import json, sys
from battgrade.bench.channel import DeviceLimits
from battgrade.bench.drivers.scpi.settings import ScpiSettings
channel = ScpiSettings.parse(json.loads(sys.argv[1])).make_channels(None)[0]
channel.open(DeviceLimits(11, 17, 50))
channel.close()
print(flush=True)
input()
channel.open(DeviceLimits(11, 17, 50))
channel.set_current(-5)
print(flush=True)
input()
"""


@both
def test_a_supply_that_another_run_holds_under_another_address_is_left_alone(kind):
    with bench(kind) as fake:
        command = [sys.executable, "-c", OTHER_RUN, json.dumps(fake.config)]
        channel = channel_of(fake, supply=fake.mocks[0].address.replace("127.0.0.1", "localhost"))
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as other:
            for its_current_a in (0, -5):  # between two of its measurements, and in one
                assert other.stdout.readline()
                with pytest.raises(ConfigError, match="held by another run"):
                    channel.open(LIMITS)
                channel.close()
                assert fake.rigs["1"].current_a == its_current_a
                other.stdin.write(b"\n")
        channel.open(LIMITS)
        assert not fake.rigs["1"].is_on


def test_a_process_that_lives_on_lets_go_of_a_closed_instrument(monkeypatch):
    monkeypatch.setattr("battgrade.bench.drivers.scpi.roster._KEPT_S", 0)
    with bench() as fake:
        channel, serial = opened(fake), " ".join(fake.mocks[0].identity.split(",")[1:3])

        def is_free():
            with suppress(ConfigError), holding([f"scpi:{serial}"]):
                return True

        assert not is_free()
        channel.close()
        wait_until(is_free)


@needs_pty
def test_a_serial_instrument_works_with_its_line_settings():
    import termios

    link = {"baud_rate": 19200, "stop_bits": 2, "flow_control": "xon_xoff", "termination": "cr"}
    with bench(timeout_s=0.5) as fake, on_a_serial_port(fake.mocks[0], 19200, b"\r") as (address, port, _):
        with pytest.raises(BenchFault, match="Check the keys of supply_link"):
            opened(fake, supply=address, supply_link={"termination": "cr"})
        channel = opened(fake, supply=address, supply_link=link)
        input_flags, _, control_flags, *_ = termios.tcgetattr(port)
        assert amps(channel, 5) == 5 and input_flags & termios.IXON and control_flags & termios.CSTOPB
        channel_of(fake, supply=address, supply_link=link).off()
        assert not fake.rigs["1"].is_on


@needs_pty
def test_a_late_answer_on_a_serial_line_does_not_pass_for_off():
    with bench() as fake, on_a_serial_port(fake.mocks[0]) as (address, _, late):
        opened(fake, supply=address).set_current(5)
        fake.mocks[0].faults.add("error", times=math.inf)
        late.append(b"+0\n")
        with pytest.raises(BenchFault, match="did not confirm"):
            channel_of(fake, supply=address).off()
