"""One SCPI instrument through PyVISA, which is imported on first use."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from battgrade.bench.drivers.dialect import Commands
from battgrade.bench.guard import Trip
from battgrade.errors import BenchFault, ConfigError

_HURRY_S = 0.25  # what `off` gives a busy or silent connection before it opens another
_OVERFLOW = 9e37  # SCPI's infinity is 9.9E37, and its NaN 9.91E37
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

_manager_lock = threading.Lock()


def require_visa(library: str, addresses: list[str]) -> None:
    """Raise a ConfigError unless the library loads and the addresses are well formed. Connects to nothing."""
    from pyvisa import rname

    try:
        _manager(library)
    except (OSError, ValueError) as error:
        raise ConfigError(
            f"No VISA library could be loaded ({_words(error)}). Install your instrument maker's VISA, or "
            "`pip install pyvisa-py` and set instrument.visa_library=@py."
        ) from None
    for address in addresses:
        try:
            rname.parse_resource_name(address)
        except ValueError:
            raise ConfigError(
                f"'{address}' is not a VISA address such as TCPIP::HOST::5025::SOCKET."
            ) from None


class _Session:
    """A connection. After any fault it must be dropped, as a late answer would be taken for the next one."""

    def __init__(self, label: str, library: str, address: str, timeout_s: float) -> None:
        self._label = label
        with self._faults("connecting"):
            self._resource: Any = _manager(library).open_resource(address, open_timeout=int(1000 * timeout_s))
            self._resource.read_termination = self._resource.write_termination = "\n"
        self.wait_at_most(timeout_s)

    def wait_at_most(self, timeout_s: float) -> None:
        with self._faults("setting the timeout"):
            self._resource.timeout = int(1000 * timeout_s)

    def write(self, command: str) -> None:
        with self._faults(command):
            self._resource.write(command)

    def ask(self, query: str) -> str:
        with self._faults(query):
            return str(self._resource.query(query)).strip()

    def close(self) -> None:
        with suppress(BenchFault), self._faults("closing"):
            self._resource.close()

    @contextmanager
    def _faults(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # pyvisa-py raises bare Exceptions too
            raise BenchFault(f"{self._label} failed at {doing}: {_words(error)}.") from error


class Instrument:
    """A supply or a load. `off` may come from any thread; all else from the channel's own."""

    def __init__(self, role: str, address: str, commands: Commands, library: str, timeout_s: float) -> None:
        self._label, self._commands, self._timeout_s = f"the {role} at {address}", commands, timeout_s
        self._connect: Callable[[], _Session] = lambda: _Session(self._label, library, address, timeout_s)
        self._lock = threading.RLock()
        self._session: _Session | None = None
        self._limits: dict[str, float] | None = None
        self._offs = 0
        self.may_be_on = False

    def open(self, limits: dict[str, float]) -> None:
        """Connect afresh, make sure what instrument it is, switch it off and arm its limits."""
        with self._lock:
            self.disconnect()
            self._session, self._limits = self._connect(), limits
            with self._talking() as session:
                if not re.search(self._commands.identity, identity := session.ask("*IDN?")):
                    raise BenchFault(f"{self._label} is '{identity:.80}', which does not fit the dialect.")
                session.write("*CLS")
                self._switch_off(session)
                for command in self._commands.setup:
                    self._send(session, command.format(**limits))

    def drive(self, current_a: float, *, discharging: bool) -> None:
        offs = self._offs
        with self._talking() as session:
            assert self._limits is not None
            commands = [self._commands.set_current.format(current_a=current_a)]
            if not self.may_be_on:
                starting = self._commands.before_discharge * discharging + self._commands.switch_on
                commands += [command.format(**self._limits) for command in starting]
            for command in commands:
                self._require_no_off_since(offs)
                self.may_be_on = True
                self._send(session, command)
            self._require_no_off_since(offs)

    def rest(self) -> None:
        """Switch off between steps, with all the time that the instrument needs."""
        with self._talking() as session:
            self._switch_off(session)

    def voltage_v(self) -> float:
        return self._number(self._commands.voltage)

    def current_a(self) -> float:
        return self._number(self._commands.current)

    def check_status(self) -> None:
        """Raise if a protection has acted, or an error is queued."""
        trips, watchdog = self._commands.trips, self._commands.watchdog_trips
        for query in trips | watchdog:
            status = int(self._number(query))
            if causes := [cause for bit, cause in trips.get(query, {}).items() if status & bit]:
                raise Trip(f"{self._label} switched itself off: {', '.join(causes)}.")
            if status & watchdog.get(query, 0):
                raise BenchFault(f"{self._label} switched itself off: its watchdog ran out.")
        with self._talking() as session:
            self._require_no_error(session, "the last readings")

    def off(self) -> None:
        """Switch off in a hurry, on a new connection if this one is busy, silent or lost."""
        self._offs += 1
        if not self._lock.acquire(timeout=_HURRY_S):
            # The channel's thread is waiting for an answer. Most LAN instruments take a second connection.
            with suppress(BenchFault):
                return self._off_on_new_session()
            self._lock.acquire()
        try:
            with suppress(BenchFault), self._talking() as session:
                session.wait_at_most(_HURRY_S)
                self._switch_off(session)
                return session.wait_at_most(self._timeout_s)
            with suppress(BenchFault):
                return self._off_on_new_session()
            self._off_on_new_session()
        finally:
            self._lock.release()

    def disconnect(self) -> None:
        with self._lock:
            session, self._session, self._limits = self._session, None, None
            if session is not None:
                session.close()

    def _off_on_new_session(self) -> None:
        session = self._connect()
        try:
            self._switch_off(session)
        finally:
            session.close()

    def _switch_off(self, session: _Session) -> None:
        session.write(self._commands.switch_off)
        if (state := session.ask(self._commands.is_on)).upper() not in ("0", "+0", "OFF"):
            raise BenchFault(f"{self._label} did not confirm that it is off: it answered {state!r:.40}.")
        self.may_be_on = False
        for command in self._commands.after_off:
            session.write(command)

    @contextmanager
    def _talking(self) -> Iterator[_Session]:
        with self._lock:
            if self._session is None:
                raise BenchFault(f"{self._label} is not connected.")
            try:
                yield self._session
            except BaseException:
                self.disconnect()
                raise

    def _require_no_off_since(self, offs: int) -> None:
        if self._offs != offs:
            self.may_be_on = True
            raise BenchFault(f"{self._label} was switched off while its current was being set.")

    def _send(self, session: _Session, command: str) -> None:
        session.write(command)
        self._require_no_error(session, command)

    def _require_no_error(self, session: _Session, after: str) -> None:
        if not re.match(r"[+-]?0+(,|$)", answer := session.ask(self._commands.error)):
            raise BenchFault(f"{self._label} reports {answer!r:.100} after {after}.")

    def _number(self, query: str) -> float:
        with self._talking() as session:
            answer = session.ask(query)
            if not _NUMBER.fullmatch(answer) or abs(float(answer)) > _OVERFLOW:
                raise BenchFault(f"{self._label} answered {query} with {answer!r:.40}, which is no reading.")
            return float(answer)


def _manager(library: str) -> Any:
    """PyVISA keeps one manager per library, and closing it would close every channel's connection."""
    import pyvisa

    with _manager_lock:
        return pyvisa.ResourceManager(library)


def _words(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")[:160] or type(error).__name__
