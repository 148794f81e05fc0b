"""Size limits for a scenario. Each is far above real use, and lets an oversized input be rejected quickly."""

FILE_BYTES = 1_000_000
# The scenario in a run folder is fully expanded, and may have come from Python, where no file limit applied.
STORED_BYTES = 500_000_000
STORED_VALUES = 20_000_000
TABLE_BYTES = 100_000_000  # a recording or trace, after decompression
NESTING = 32
VALUES = 500_000  # in one scenario, with aliases expanded
EXPRESSION_LENGTH = 2_000  # with the parameters substituted
EXPRESSION_WORK = 2_000_000_000  # operations and entries in time-varying matrices, times steps
MATRIX_ENTRIES = 5_000_000  # in all matrices, with defaults copied to each node
NODES = 2_000
LINKS = 200_000
DIMENSION = 200  # states, noises, or components of one reading
JOINT_NOISE = 1_000  # process and sensor noises together, where they are correlated
STEPS = 10_000_000
ROUNDS = 1_000  # in a step
RADIO_PERIOD = 12 * 3600  # seconds
RETRIES = 100  # of a frame on the shared radio
EXCHANGES = 1_000_000_000  # steps times rounds
TRIALS = 10_000_000
