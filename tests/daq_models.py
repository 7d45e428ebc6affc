"""NI products for the fake DAQ, as their manuals describe them. docs/wiring.md lists the sources.

The sizes of the offset and of the glitch are our own assumptions.
"""

from dataclasses import dataclass

from nidaqmx.errors import DaqError


@dataclass(frozen=True)
class Model:
    product: str | None = None
    input_ranges_v: tuple = (0.2, 1.0, 5.0, 10.0)
    output_ranges_v: tuple = (0.2, 1.0, 5.0, 10.0)
    input_rate_hz: float = 250e3
    output_rate_hz: float = 250e3
    watchdog: tuple = ("ao", "do")
    """The kinds of line that it can guard."""
    longest_watchdog_s: float = 3600
    is_chassis: bool = False
    """No task may be reserved while its watchdog starts, and only a reset ends an expiry."""
    starts_on_pfi_only: bool = False
    input_offset_v: float = 0.0
    glitch_v: float = 0.0

    def answer(self, device, attribute):
        answers = {
            0x0631: "NI 9205" if "Mod" in device else self.product,
            0x2990: [end for each in self.input_ranges_v for end in (-each, each)],
            0x299B: [end for each in self.output_ranges_v for end in (-each, each)],
            0x298D: self.input_rate_hz,
            0x2997: self.output_rate_hz,
            0x298F: False,
            0x2A40: f"/{device}/PFI0, /{device}/ai/StartTrigger",
        }
        if self.product is None or attribute not in answers:
            raise DaqError("Specified property is not supported by the device.", -200452)
        return answers[attribute]


ANY = Model()
X_SERIES = Model("USB-6341", output_ranges_v=(10,), watchdog=("do",), longest_watchdog_s=(2**32 - 1) * 8e-9)
CDAQ_9185 = Model(
    "cDAQ-9185",
    output_ranges_v=(10,),
    output_rate_hz=100e3,
    longest_watchdog_s=(2**32 - 1) * 25e-9,
    is_chassis=True,
)
USB_6211 = Model("USB-6211", output_ranges_v=(10,), watchdog=())
USB_6002 = Model(
    "USB-6002", (10,), (10,), 50e3, 5e3, (), starts_on_pfi_only=True, input_offset_v=0.003, glitch_v=-7
)
USB_6009 = Model("USB-6009", (1, 2, 5, 10, 20), (), 48e3, 0, ())
