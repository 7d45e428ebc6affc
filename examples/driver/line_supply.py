"""A driver for a made-up supply that answers one line of text for each line that it gets."""

import socket
import threading

from battgrade.plugins import Abilities, BenchFault, Channel, DeviceLimits, Sample


class LineSupply(Channel):
    def __init__(self, host: str, port: int, max_current_a: float, watchdog_s: int) -> None:
        """This touches no hardware, since a dry run makes the driver too."""
        self.address, self.watchdog_s = (host, port), watchdog_s
        self.lock = threading.Lock()  # off() may come from another thread
        self.abilities = Abilities(
            max_current_a=max_current_a,
            current_error_a=0.01,
            gain_error_pct=0.2,
            temperature=True,
            watchdog=True,
        )

    def ask(self, command: str) -> str:
        """A new connection each time, so that a late answer is never taken for the next one."""
        with self.lock, socket.create_connection(self.address, timeout=1) as link:
            link.sendall(f"{command}\n".encode())
            answer = link.makefile().readline().strip()
        if not answer or answer.startswith("ERROR"):
            raise BenchFault(f"the supply answered '{answer}' to {command}.")
        return answer

    def open(self, limits: DeviceLimits) -> None:
        self.off()
        self.ask(f"LIMITS {limits.v_min} {limits.v_max} {limits.current_a}")
        self.ask(f"WATCHDOG {self.watchdog_s}")

    def set_current(self, current_a: float) -> None:
        self.ask(f"CURRENT {current_a}")

    def sample(self) -> Sample:
        current_a, voltage_v, temperature_c = map(float, self.ask("READ").split())
        return Sample(current_a, voltage_v, temperature_c)

    def off(self) -> None:
        self.ask("CURRENT 0")
