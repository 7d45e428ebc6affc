"""A fake of NI's driver, under the real nidaqmx Task classes.

Its devices have multiplexed 16-bit inputs with noise, hum, drift and clipping, a sample clock divided from
20 MHz, outputs that hold their last value, and a watchdog. They refuse what a real one refuses, with its codes.
`Flaws(model=...)` makes them one of the products in `daq_models`; by default they answer no question about themselves.
"""

import functools
import re
import threading
from dataclasses import dataclass, field, replace
from unittest import mock

import numpy as np
from bench_rig import Faults, poll_in_background
from daq_models import ANY, Model
from nidaqmx.constants import AcquisitionType, ChannelType, Level, WDTTaskAction
from nidaqmx.errors import DaqError
from nidaqmx.utils import unflatten_channel_string

from battgrade.bench.drivers.daq.wiring import chassis_of

TIMEBASE_HZ, MAX_RATE_HZ = 20e6, 250e3
READ_FAULTS = {"timeout": -200284, "overflow": -200279}
KINDS = {"ai": ChannelType.ANALOG_INPUT, "ao": ChannelType.ANALOG_OUTPUT, "do": ChannelType.DIGITAL_OUTPUT}


@dataclass
class Flaws:
    noise_lsb: float = 0.75
    least_noise_v: float = 12e-6
    hum_v: float = 1e-3
    """Peak, on the module's voltage; a third of it at the third harmonic."""
    hum_a: float = 1e-3
    mains_hz: float = 50.03
    drift_v_per_s: float = 5e-6
    source_corner_hz: float = 5e3
    """Two poles: the reconstruction filter and the source's own bandwidth."""
    input_corner_hz: float = 20e3
    voltage_gain: float = 1.0
    voltage_delay_s: float = 0.0
    """Of the divider, which only a correction table can undo."""
    simultaneous: bool = False
    watchdog: bool = True
    model: Model = ANY


@dataclass(eq=False)
class FakeTask:
    kind: str = ""
    device: str = ""
    lines: dict = field(default_factory=dict)
    """Each line's range in volts."""
    rate_hz: float = 0.0
    samples: int = 0
    finite: bool = False
    trigger: str = ""
    cycle_v: np.ndarray | None = None
    running: bool = False
    clock: object = None
    start_s: float = 0.0
    position: int = 0
    timeout_s: float = 0.0
    expiry: dict = field(default_factory=dict)
    started: bool = False
    """A watchdog's task goes on after its timer has run out."""
    aborted: bool = False


@dataclass(eq=False)
class Playing:
    output: FakeTask
    scan: FakeTask
    rig: object
    cycle_a: np.ndarray
    errors: dict


def _call(method):
    """One driver call: under the lock, after the watchdog has had its say, and open to a lost connection."""

    @functools.wraps(method)
    def call(self, *args):
        with self._lock:
            self.poll()
            if self.faults.strike(self._latest_s(), ["lost"]):
                raise DaqError("Device cannot be accessed.", -201003)
            return method(self, *args)

    return call


class FakeDaq:
    """Use as `with FakeDaq() as daq: daq.wire(wiring, rig)`. Faults: timeout, overflow, garbage and lost."""

    def __init__(self, flaws=None, seed=0):
        self.flaws, self.faults = flaws or Flaws(), Faults([*READ_FAULTS, "garbage", "lost"])
        self.levels = {}
        """What each output line is at."""
        self.violations = []
        """What a real device would allow, and a real bench would suffer from."""
        self.tasks, self.expired, self.resets = [], set(), []
        self._places, self._playing = [], []
        self._lock, self._rng = threading.RLock(), np.random.default_rng(seed)

    def __enter__(self):
        self._patch = mock.patch("nidaqmx.utils._select_interpreter", lambda *args, **kwargs: self)
        self._patch.start()
        self._done = poll_in_background(self.poll)
        return self

    def __exit__(self, *error):
        self._done.set()
        self._patch.stop()

    def wire(self, wiring, rig):
        """Connect a rig as the wiring says. To miswire a bench, give another wiring than the driver gets."""
        self._places.append((wiring, rig))
        self.levels |= {output.line: output.offset_v for output in wiring.outputs}

    def poll(self):
        with self._lock:
            for task in self.tasks:
                due_s = task.start_s + task.timeout_s
                if task.kind == "watchdog" and task.running and task.clock.now_s() > due_s:
                    task.running = False
                    self.expired.add(task.device)
                    self._playing = [p for p in self._playing if chassis_of(p.output.device) != task.device]
                    self.levels |= task.expiry
                    self._update(due_s)

    def is_in_a_long_waveform(self):
        """Whether one has begun to play, and has over a second left."""
        with self._lock:
            return any(
                each.scan.position
                and each.output.samples / each.output.rate_hz - each.scan.position / each.scan.rate_hz > 1
                for each in self._playing
            )

    def power_cycle(self, chassis):
        """As when its USB cable is plugged in again."""
        with self._lock:
            self._reset(chassis, self.flaws.model.glitch_v)
            self._reset(chassis, 0.0)

    def _reset(self, chassis, output_v):
        for task in self.tasks:
            if chassis_of(task.device) == chassis:
                self._end_playing(task)
                task.aborted, task.running, task.started, task.cycle_v = task.running, False, False, None
        self.expired.discard(chassis)
        self.levels |= {
            line: output_v * ("/ao" in line) for line in self.levels if chassis_of(line) == chassis
        }
        self._update()

    # The bench

    def _latest_s(self):
        return max((rig.clock.now_s() for _, rig in self._places), default=0.0)

    def _is_connected(self, wiring):
        return wiring.relay is None or self.levels.get(wiring.relay, False)

    def _connected(self, line):
        """The place that a line leads to. Only shared lines and the power path go through the relays."""
        places = [(wiring, rig) for wiring, rig in self._places if line in wiring.lines]
        direct = len(places) == 1 and line in [each.line for each in places[0][0].monitors]
        return next(((w, rig) for w, rig in places if direct or self._is_connected(w)), (None, None))

    def _update(self, at_s=None):
        for wiring, rig in self._places:
            live = self._is_connected(wiring) and (wiring.enable is None or self.levels.get(wiring.enable))
            outputs = {output.line: output for output in wiring.outputs}.values()
            amps = sum((self.levels[each.line] - each.offset_v) * each.amps_per_volt for each in outputs)
            peaks = [np.abs(playing.cycle_a).max() for playing in self._playing if playing.rig is rig]
            rig.drive(
                "daq", float(sum(peaks) or amps) if live else 0.0, at_s=at_s, waving=bool(peaks and live)
            )

    def _set_level(self, line, level):
        if line in {wiring.relay for wiring, _ in self._places} and level != self.levels.get(line, False):
            place = next(wiring for wiring, _ in self._places if wiring.relay == line)
            if any(self.levels[each.line] != each.offset_v for each in place.outputs) or any(
                chassis_of(playing.output.device) == place.chassis for playing in self._playing
            ):
                self.violations.append(f"{line} was switched under current")
            others = [w for w, _ in self._places if w is not place and set(w.lines) & set(place.lines)]
            if level and any(map(self._is_connected, others)):
                self.violations.append(f"{line} put two modules in parallel")
        self.levels[line] = level
        self._update()

    def _begin_playing(self, output, scan):
        (line,) = output.lines
        wiring, rig = self._connected(line)
        if rig is None or (wiring.enable and not self.levels.get(wiring.enable)):
            return
        cycle_v = output.cycle_v[:: round(output.rate_hz / scan.rate_hz)]
        cycle_a = (cycle_v - wiring.source.offset_v) * wiring.source.amps_per_volt
        tones, size = np.fft.rfft(cycle_a), len(cycle_a)
        loud = np.flatnonzero(np.abs(tones) > 1e-3 * np.abs(tones).max())
        loud, errors = loud[loud > 0], {}
        # The staircase has images about each multiple of the rate, and sampling folds them onto the tone.
        hz = loud * scan.rate_hz / size + output.rate_hz * np.arange(-3, 4)[:, None]
        gain = np.sinc(hz / output.rate_hz) * np.exp(-1j * np.pi * hz / output.rate_hz)
        gain /= (1 + 1j * hz / self.flaws.source_corner_hz) ** 2 * (1 + 1j * hz / self.flaws.input_corner_hz)
        z_ohm = rig.load.impedance(np.abs(hz).ravel()).reshape(hz.shape)
        z_ohm = np.where(hz < 0, z_ohm.conj(), z_ohm)
        for each, response, lag_s in (
            (wiring.current, np.ones(hz.shape), 0.0),
            (wiring.voltage, z_ohm, self.flaws.voltage_delay_s),
        ):
            skew_s = list(scan.lines).index(each.line) / self._convert_rate_hz(scan)
            seen = (
                gain * response * np.exp(2j * np.pi * hz * (skew_s * (not self.flaws.simultaneous) - lag_s))
            )
            lines = np.zeros_like(tones)
            lines[loud] = tones[loud] * (seen.sum(axis=0) - response[3])
            errors[each.line] = np.fft.irfft(lines, size)
        self._playing.append(Playing(output, scan, rig, cycle_a, errors))
        self._update()

    def _end_playing(self, task):
        for playing in [playing for playing in self._playing if playing.output is task]:
            self._playing.remove(playing)
            (line,) = task.lines
            position = round(playing.scan.position * task.rate_hz / playing.scan.rate_hz)
            self.levels[line] = task.cycle_v[(position - 1) % len(task.cycle_v)]
            self._update()

    def _sample(self, task, count):
        rows = task.position + np.arange(count)
        times_s = task.start_s + (rows + 1) / task.rate_hz
        playing, traces = next((each for each in self._playing if each.scan is task), None), {}
        volts = np.zeros((len(task.lines), count))
        for row, (line, range_v) in enumerate(task.lines.items()):
            wiring, rig = self._connected(line)
            if rig is not None:
                if rig not in traces:
                    traces[rig] = self._seen(rig, playing, rows, times_s)
                volts[row] = self._input_v(wiring, line, traces[rig], times_s)
            volts[row] += self.flaws.model.input_offset_v
            step_v = 2 * range_v / 2**16
            noise_v = max(self.flaws.noise_lsb * step_v, self.flaws.least_noise_v)
            noisy = volts[row] + noise_v * self._rng.standard_normal(count)
            volts[row] = np.clip(np.rint(noisy / step_v) * step_v, -range_v, range_v - step_v)
        return volts

    def _seen(self, rig, playing, rows, times_s):
        if playing is None or playing.rig is not rig:
            # The DAQ's shunt does not carry an SCPI instrument's current.
            own_a = np.full(len(rows), rig.currents_a.get("daq", 0.0))
            return rig.spoil(replace(rig.exact(times_s), current_a=own_a))
        exact = rig.wave(playing.cycle_a, playing.scan.rate_hz, int(rows[0]), len(rows))
        current_a, voltage_v = (error[rows % len(error)] for error in playing.errors.values())
        return rig.spoil(
            replace(exact, current_a=exact.current_a + current_a, voltage_v=exact.voltage_v + voltage_v)
        )

    def _input_v(self, wiring, line, trace, times_s):
        flaws = self.flaws
        inputs = [wiring.voltage, wiring.current, wiring.dc_current, wiring.temperature, *wiring.cells]
        index = next(index for index, each in enumerate(inputs) if each and each.line == line)
        if index == 0:
            phase = 2 * np.pi * flaws.mains_hz * times_s
            # Drift turns round every ten minutes, so that a whole night's stays small.
            drift_v = flaws.drift_v_per_s * np.abs(times_s % 1200 - 600)
            hum_v = flaws.hum_v * (np.sin(phase) + np.sin(3 * phase) / 3)
            values = flaws.voltage_gain * trace.voltage_v + hum_v + drift_v
        elif index <= 2:
            values = trace.current_a + flaws.hum_a * np.cos(2 * np.pi * flaws.mains_hz * times_s)
        elif index == 3:
            values = trace.temperature_c
        else:
            values = trace.cell_v[:, 0 if wiring.cells_from_negative else index - 4 : index - 3].sum(axis=1)
        return values / inputs[index].per_volt + inputs[index].offset_v

    @staticmethod
    def _convert_rate_hz(task):
        """NI adds 10 µs of settling between conversions where the sample clock leaves room for it."""
        return max(1 / (1 / MAX_RATE_HZ + 10e-6), task.rate_hz * len(task.lines))

    def _clock_of(self, lines):
        return next((rig.clock for line in lines if (rig := self._connected(line)[1])), None)

    # Devices

    @_call
    def reset_device(self, chassis):
        self.resets.append(chassis)
        self._reset(chassis, 0.0)

    def get_device_attribute_string(self, device, attribute):
        return self.flaws.model.answer(device, attribute)

    get_device_attribute_bool = get_device_attribute_double = get_device_attribute_string
    get_device_attribute_double_array = get_device_attribute_string

    def _require_working(self, device):
        if self.flaws.model.is_chassis and chassis_of(device) in self.expired:
            raise DaqError("The operation failed because the watchdog timer of the chassis expired.", -201478)

    # Tasks and channels

    @_call
    def create_task(self, name):
        self.tasks.append(FakeTask())
        return self.tasks[-1], True

    def clear_task(self, task):
        with self._lock:
            self._end_playing(task)
            self.tasks.remove(task)

    def _add(self, task, kind, line, range_v=0.0):
        devices = {known.partition("/")[0] for wiring, _ in self._places for known in wiring.lines}
        if line.partition("/")[0] not in devices:
            raise DaqError("Device identifier is invalid.", -200220)
        if int(re.search(r"\d+$", line)[0]) >= {"ai": 32, "ao": 4, "do": 32}[kind]:
            raise DaqError("Physical channel specified does not exist on this device.", -200170)
        ranges_v = {"ai": self.flaws.model.input_ranges_v, "ao": self.flaws.model.output_ranges_v}.get(
            kind, [0]
        )
        if range_v > max(ranges_v, default=0):
            raise DaqError("Requested value is not a supported value for this property.", -200077)
        task.kind, task.device = kind, line.partition("/")[0]
        task.lines[line] = min(each for each in ranges_v if each >= range_v)

    @_call
    def create_ai_voltage_chan(self, task, line, name, terminals, min_v, max_v, units, scale):
        self._add(task, "ai", line, max(-min_v, max_v))

    @_call
    def create_ao_voltage_chan(self, task, line, name, min_v, max_v, units, scale):
        self._add(task, "ao", line, max(-min_v, max_v))

    @_call
    def create_do_chan(self, task, line, name, grouping):
        self._add(task, "do", line)

    def internal_get_last_created_chan(self):
        return None

    def get_task_attribute_string(self, task, attribute):
        return {0x1276: "task", 0x1273: ",".join(task.lines)}[attribute]

    def get_chan_attribute_int32(self, task, line, attribute):
        return {0x187F: KINDS[task.kind].value}[attribute]

    def get_chan_attribute_double(self, task, line, attribute):
        return {0x17DD: task.lines[line]}[attribute]

    def get_read_attribute_uint32(self, task, attribute):
        return {0x217B: len(task.lines)}[attribute]

    def get_write_attribute_uint32(self, task, attribute):
        return {0x217E: len(task.lines), 0x217F: 1}[attribute]

    def set_buffer_attribute_uint32(self, task, attribute, value):
        if attribute != 0x186D or value < 2:
            raise DaqError("Requested value is not a supported value for this property.", -200077)

    # Timing

    @_call
    def cfg_samp_clk_timing(self, task, rate_hz, source, edge, mode, samples):
        most_hz = self.flaws.model.input_rate_hz if task.kind == "ai" else self.flaws.model.output_rate_hz
        if rate_hz * len(task.lines) > most_hz * (1 + 1e-9):
            raise DaqError("Sample rate exceeds the maximum sample rate for the number of channels.", -200081)
        task.rate_hz = TIMEBASE_HZ / int(TIMEBASE_HZ / rate_hz + 1e-6)
        task.samples, task.finite = samples, mode == AcquisitionType.FINITE.value

    @_call
    def get_timing_attribute_double(self, task, attribute):
        if attribute == 0x1848 and self.flaws.simultaneous:
            raise DaqError("Specified property is not supported by the device.", -200452)
        return {0x1344: task.rate_hz, 0x1848: self._convert_rate_hz(task)}[attribute]

    @_call
    def cfg_dig_edge_start_trig(self, task, source, edge):
        if source != f"/{chassis_of(task.device)}/ai/StartTrigger" or self.flaws.model.starts_on_pfi_only:
            raise DaqError("Source terminal to be routed could not be found on the device.", -89120)
        task.trigger = source

    @_call
    def start_task(self, task):
        self._start(task)

    def _start(self, task):
        self._require_working(task.device)
        if task.kind == "watchdog" and self.flaws.model.is_chassis:
            near = [
                each for each in self.tasks if each is not task and chassis_of(each.device) == task.device
            ]
            if any(each.running or each.cycle_v is not None for each in near):
                raise DaqError("Watchdog task cannot be reserved while other tasks are reserved.", -201477)
        for other in self.tasks:
            if other is not task and other.running and (other.kind, other.device) == (task.kind, task.device):
                timed = task.kind != "ao" or (task.rate_hz and other.rate_hz)
                if task.kind != "do" and (timed or task.lines.keys() & other.lines.keys()):
                    raise DaqError("The specified resource is reserved.", -50103)
        if task.kind == "ao" and task.rate_hz and task.cycle_v is None:
            raise DaqError("Generation cannot be started, because the output buffer is empty.", -200462)
        if task.kind == "ao" and task.rate_hz and not task.trigger:
            self.violations.append("a waveform started without the inputs' trigger")
        task.running, task.position, task.clock = True, 0, self._clock_of([*task.lines, *task.expiry])
        task.started, task.aborted = True, False
        if task.kind == "watchdog" and task.clock is None:
            task.clock = self._places[0][1].clock
        task.start_s = task.clock.now_s() if task.clock else 0.0
        for output in self.tasks if task.kind == "ai" else ():
            if output.running and output.trigger == f"/{chassis_of(task.device)}/ai/StartTrigger":
                output.trigger = ""
                self._begin_playing(output, task)

    @_call
    def stop_task(self, task):
        task.running = task.started = False
        self._end_playing(task)

    # Reading and writing

    def read_analog_f64(self, task, count, timeout_s, fill, data):
        garbage = self._before_read(task, count, timeout_s)
        if task.clock is not None:
            task.clock.sleep(task.start_s + (task.position + count) / task.rate_hz - task.clock.now_s())
        with self._lock:
            self.poll()
            data[:] = self._rng.uniform(-10, 10, data.shape) if garbage else self._sample(task, count)
            task.position += count
        return data, count

    @_call
    def _before_read(self, task, count, timeout_s):
        self._require_working(task.device)
        if task.aborted:
            raise DaqError("The operation was aborted because the device was reset.", -88709)
        if not task.running:
            self._start(task)
        behind = (task.clock.now_s() - task.start_s) * task.rate_hz - task.position if task.clock else 0
        fault = self.faults.strike(self._latest_s(), [*READ_FAULTS, "garbage"])
        if fault == "overflow" or behind > task.samples:
            raise DaqError("The application is not able to keep up with the hardware acquisition.", -200279)
        if fault == "timeout" or (count - behind) / task.rate_hz > timeout_s:
            raise DaqError("Some or all of the samples requested have not yet been acquired.", -200284)
        return fault == "garbage"

    def _require_unlocked(self, task):
        self._require_working(task.device)
        # A watchdog that guards only digital lines leaves the analog outputs alone.
        if chassis_of(task.device) in self.expired and (
            task.kind == "do" or "ao" in self.flaws.model.watchdog
        ):
            raise DaqError("Write failed, because a watchdog timer task changed the output.", -200678)

    @_call
    def write_analog_f64(self, task, count, auto_start, timeout_s, fill, data):
        self._require_unlocked(task)
        ((line, range_v),) = task.lines.items()
        if not np.abs(data).max() <= range_v:
            raise DaqError("Attempted writing analog data that is too large or too small.", -200561)
        place = next((each for w, _ in self._places for each in w.outputs if each.line == line), None)
        step_v, zero_v = 2 * range_v / 2**16, place.offset_v if place else 0.0
        volts = np.rint((data - zero_v) / step_v) * step_v + zero_v
        if task.rate_hz:
            task.cycle_v = volts
        elif not task.running and not auto_start:
            raise DaqError("Write cannot be performed when the task is not started.", -200846)
        if auto_start and not task.running:
            self._start(task)
        if not task.rate_hz:
            self._set_level(line, float(volts[-1]))
        return count

    @_call
    def write_digital_lines(self, task, count, auto_start, timeout_s, fill, data):
        self._require_unlocked(task)
        (line,) = task.lines
        self._set_level(line, bool(data))
        return count

    # The watchdog

    @_call
    def create_watchdog_timer_task_ex(self, device, name, timeout_s):
        if not (self.flaws.watchdog and self.flaws.model.watchdog):
            raise DaqError("Watchdog timer is not supported by this device.", -200662)
        if timeout_s > self.flaws.model.longest_watchdog_s:
            raise DaqError("Watchdog timeout is out of range.", -200668)
        self.tasks.append(FakeTask("watchdog", device, timeout_s=timeout_s))
        return self.tasks[-1], True

    @_call
    def cfg_watchdog_ao_expir_states(self, task, lines, volts, kinds):
        if "ao" not in self.flaws.model.watchdog:
            raise DaqError("Specified property is not supported by the device.", -200452)
        task.expiry = dict(zip(unflatten_channel_string(lines), volts, strict=True))

    @_call
    def cfg_watchdog_do_expir_states(self, task, line, states):
        task.expiry = {line: states[0] == Level.HIGH.value}

    @_call
    def get_watchdog_attribute_bool(self, task, lines, attribute):
        if not task.started:
            raise DaqError("You only can get the specified property while the task is running.", -200983)
        return {0x21A8: task.device in self.expired}[attribute]

    @_call
    def control_watchdog_task(self, task, action):
        if action == WDTTaskAction.CLEAR_EXPIRATION.value:
            if not self.flaws.model.is_chassis:
                self.expired.discard(task.device)
        elif task.device in self.expired:
            raise DaqError("Attempt to reset watchdog timer failed, because it had already expired.", -200644)
        else:
            task.start_s = task.clock.now_s()
