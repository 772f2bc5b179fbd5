"""What holds when the user does not say. It imports nothing, so the command line can read it at once."""

PAPER_SHAPE, PAPER_RANK, PAPER_NOISE = (20, 50), 6, 0.1
POWER_PER_ENTRY = 2.0  # the paper's P = 2MN
TYPICAL_SNR_DB = 20.0
TYPICAL_STRENGTH = POWER_PER_ENTRY * 10 ** (TYPICAL_SNR_DB / 10)  # the SNR times P / MN


def default_power(shape: tuple[int, int]) -> float:
    return POWER_PER_ENTRY * shape[0] * shape[1]
