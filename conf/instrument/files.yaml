# Recorded files under `input=`. Whatever is null is found from each file.
driver: files
id_pattern: null  # A regular expression whose group takes a module's id from a file's path within the lot.
sample_period_s: null  # Time between rows, for a file that has no time column.
current_sign: null  # Which direction the file's positive current has.
imag_sign: null  # The sign of a capacitive imaginary part (or phase) in the file's numbers.
encoding: null  # The encoding of text files without a byte-order mark, such as cp1252 or cp949.
decimal: null  # The decimal mark, where 1,234 could be read two ways.
date_order: null  # The order of day, month and year, where 01/02/2024 could be read two ways.
sheet: null  # The one sheet of a workbook to read.
columns:
  time: null  # The time column, by name or by number from 1.
  current: null  # The current column.
  voltage: null  # The column of the whole module's voltage.
  temperature: null  # The temperature column.
  cycle: null  # The cycle counter's column.
  step: null  # The step counter's column.
  mode: null  # The column that says charge or discharge, for a current without a sign.
  frequency: null  # The frequency column.
  z_real: null  # The column of the impedance's real part.
  z_imag: null  # The column of the impedance's imaginary part.
  magnitude: null  # The column of the impedance's magnitude.
  phase: null  # The column of the impedance's phase.
units:
  time: null  # Unit of the time column: s, ms, min, h or d.
  current: null  # Unit of current: A, mA or uA.
  voltage: null  # Unit of voltage: V or mV.
  temperature: null  # Unit of temperature: C, K or F.
  frequency: null  # Unit of frequency: Hz, kHz, mHz or rad/s.
  impedance: null  # Unit of impedance: ohm, mohm or uohm.
  phase: null  # Unit of phase: deg or rad.
