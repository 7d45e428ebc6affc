"""The made-up supply with a 2.85 Ah cell on it, so that the driver can be tried with no hardware."""

import socketserver
import time


class PretendSupply(socketserver.TCPServer):
    allow_reuse_address = True

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", port), Conversation)
        self.current_a, self.ocv_v, self.temperature_c = 0.0, 3.8, 24.0
        self.watchdog_s, self.heard_s = 5.0, time.monotonic()

    def answer(self, command: str, *values: str) -> str:
        silent_s, self.heard_s = time.monotonic() - self.heard_s, time.monotonic()
        self.ocv_v += 0.8 * self.current_a * min(silent_s, self.watchdog_s) / 3600 / 2.85
        if silent_s > self.watchdog_s:
            self.current_a = 0.0
        if command == "READ":
            return f"{self.current_a} {self.ocv_v + 0.04 * self.current_a:.4f} {self.temperature_c}"
        if command == "CURRENT":
            self.current_a = float(values[0])
        elif command == "WATCHDOG":
            self.watchdog_s = float(values[0])
        elif command != "LIMITS":
            return "ERROR unknown command"
        return "OK"


class Conversation(socketserver.StreamRequestHandler):
    server: PretendSupply

    def handle(self) -> None:
        if words := self.rfile.readline().decode().split():
            self.wfile.write(f"{self.server.answer(*words)}\n".encode())


if __name__ == "__main__":
    PretendSupply(5026).serve_forever()
