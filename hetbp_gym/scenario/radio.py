"""A link budget: from metres and dBm to signal-to-noise ratios and packets per slot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario import limits, seeds

# The schemes of 802.11n with one stream on 20 MHz: (Mbit/s, the SNR needed in dB).
_MCS = ((6.5, 4), (13, 7), (19.5, 9), (26, 12), (39, 16), (52, 20), (58.5, 21), (65, 22))
_MOST_SCHEMES = 64
SHADOWING_LEVELS = 4096
SHADOWING_CLIP = 3.0  # standard deviations

# The plausible values of each setting, and its unit, which an error message points out.
_RANGES = {
    "frequency_mhz": (30, 300_000, "MHz, so 5 GHz is 5000"),
    "bandwidth_mhz": (0.005, 5000, "MHz, so 125 kHz is 0.125"),
    "power_dbm": (-40, 60, "dBm, so 100 mW is 20"),
    "noise_figure_db": (0, 40, "dB above thermal noise, such as 10"),
    "slot_ms": (0.05, 60_000, "milliseconds, so 0.01 s is 10"),
    "packet_bytes": (1, 1e7, "bytes"),
    "breakpoint_m": (1, 1e5, "metres"),
    "exponent": (2, 8, "the path loss exponent, such as 3.5"),
    "shadowing_db": (0, 20, "a standard deviation in dB, such as 4"),
    "margin_db": (0, 60, "dB"),
    "carrier_sense_db": (-20, 200, "dB above the noise, not dBm"),
    "rician_k_db": (-30, 60, "dB"),
    "speed_mps": (0, 1000, "metres per second"),
    "side_m": (2, 1e7, "metres, so 1 km is 1000"),
}


def decibels(ratio: Array) -> Array:
    """Convert plain ratios of powers to decibels. A ratio of 0 gives minus infinity."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)


def _in_units(record: Record) -> None:
    """Check each field that `_RANGES` lists, and name its unit if the value is out of range."""
    for name, (low, high, unit) in _RANGES.items():
        value = getattr(record, name, None)
        if name in record.__dataclass_fields__ and (name != "side_m" or value is not None):
            try:
                record._set(**{name: checks.number(name, value, low, high)})
            except ValueError as error:
                raise ValueError(f"{error}. It is {unit}") from None


@dataclass(frozen=True, eq=False)
class Band(Record):
    """One kind of radio under a `LinkBudget`. It becomes a modality of the network.

    Args:
        name: The name of the modality.
        frequency_mhz: The carrier frequency, in MHz.
        bandwidth_mhz: The bandwidth, in MHz.
        power_dbm: The transmit power, including the antennas' gains, in dBm.
        noise_figure_db: The receiver's noise above thermal noise, in dB.
        mcs: The modulation and coding schemes, as pairs of a rate in Mbit/s and the
            signal-to-noise ratio that it needs in dB. Both must rise along the list. `None` gives
            those of 802.11n with one spatial stream, which span 6.5 to 65 Mbit/s at 4 to 22 dB on
            20 MHz, with the rates scaled to the bandwidth.
    """

    name: str
    frequency_mhz: float
    bandwidth_mhz: float = 20.0
    power_dbm: float = 20.0
    noise_figure_db: float = 10.0
    mcs: Sequence[tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        checks.of_type("a band's name", self.name, str)
        _in_units(self)
        if self.mcs is not None:
            table = checks.finite_array("mcs", self.mcs).astype(float)
            if table.shape[1:] != (2,) or not 0 < len(table) <= _MOST_SCHEMES:
                raise ValueError(f"mcs must list 1 to {_MOST_SCHEMES} pairs of Mbit/s and dB")
            if not -40 <= table[:, 1].min() <= table[:, 1].max() <= 100:
                raise ValueError(
                    "mcs needs -40 to 100 dB above the noise, not dBm; from a sensitivity, "
                    f"subtract this band's noise of {self.noise_dbm:.0f} dBm"
                )
            if (np.diff(table, axis=0) <= 0).any():
                raise ValueError("mcs must list (Mbit/s, dB), with both rising")
            self._set(mcs=tuple(map(tuple, table.tolist())))

    @property
    def schemes(self) -> Array:
        """Each scheme's rate in Mbit/s and the SNR that it needs in dB, with shape (schemes, 2)."""
        return np.array(self.mcs or np.multiply(_MCS, (self.bandwidth_mhz / 20, 1)))

    @property
    def noise_dbm(self) -> float:
        """The receiver's noise power in dBm: thermal noise over the band, plus the noise figure."""
        return -174 + 10 * math.log10(self.bandwidth_mhz * 1e6) + self.noise_figure_db


PRESETS = {
    band.name: band
    for band in (Band("5GHz", 5180), Band("2.4GHz", 2437), Band("900MHz", 915, bandwidth_mhz=2))
}


@dataclass(frozen=True, eq=False)
class LinkBudget(Record):
    """A radio model that derives links, rates and conflicts from the devices' positions in metres.

    Pass it to `random_scenario` as `radio`. The signal-to-noise ratio (SNR) between two devices
    follows from their distance, and decides whether they are linked and at which rate. The manual's
    page "The radio model" gives the equations.

    Args:
        bands: The radios that every device has, as `Band` objects or names of presets. The presets
            are `"5GHz"` and `"2.4GHz"`, with a bandwidth of 20 MHz, and `"900MHz"`, with 2 MHz.
        slot_ms: The length of a slot, in milliseconds. A slot carries whole packets.
        packet_bytes: The size of a packet, in bytes.
        breakpoint_m: The distance up to which the path loss is that of free space, in metres.
        exponent: The path loss exponent beyond the breakpoint.
        shadowing_db: The standard deviation of the shadowing, in dB. Shadowing is normal in dB, and
            is clipped at three standard deviations.
        margin_db: The reserve of SNR that is kept when a rate is chosen, in dB.
        carrier_sense_db: The SNR from which two radios sense each other, so that their links
            conflict, in dB.
        fading: `"rayleigh"`, `"rician"` or `"none"`.
        rician_k_db: The power of the line of sight over the scattered power under Rician fading,
            in dB.
        speed_mps: The speed that sets the Doppler shift of the fading, in metres per second. It
            moves no device.
        sinr: Whether a transmission can fail through interference from other scheduled links.
        side_m: The side of the square of a random scenario, in metres. With `None`, it follows from
            the setting `density`, with the shortest reach of any band as the unit of distance.
        seed: The seed of the shadowing. With `None`, a random scenario uses the seed of its
            network.
        errors: What happens when the SINR is below the scheme's threshold. Under `"transmission"`
            all the packets fail. Under `"packet"` they fail one by one, with a probability that
            rises smoothly as the SINR falls, until all fail below the slowest scheme's threshold.
            That agrees better with ns-3.

    Example:
        >>> radio = hb.LinkBudget(bands=["5GHz", "900MHz"])
        >>> [round(radio.reach_m(band)) for band in radio.bands]
        [163, 847]
        >>> hb.random_scenario(20, radio=radio).network.modality_names
        ('5GHz', '900MHz')
    """

    bands: Any = tuple(PRESETS)
    slot_ms: float = 10.0
    packet_bytes: float = 200.0
    breakpoint_m: float = 30.0
    exponent: float = 3.5
    shadowing_db: float = 4.0
    margin_db: float = 5.0
    carrier_sense_db: float = 9.0
    fading: str = "rayleigh"
    rician_k_db: float = 6.0
    speed_mps: float = 1.0
    sinr: bool = True
    side_m: float | None = None
    seed: int | None = None
    errors: str = "transmission"

    def __post_init__(self) -> None:
        _in_units(self)
        listed = self.bands if isinstance(self.bands, list | tuple) else [self.bands]
        checks.whole("the number of bands", len(listed), 1, limits.MAX_MODALITIES)
        self._set(
            bands=tuple(
                each if isinstance(each, Band) else PRESETS[checks.one_of("band", each, PRESETS)]
                for each in listed
            )
        )
        checks.distinct("band", (band.name for band in self.bands))
        checks.one_of("fading", self.fading, ("rayleigh", "rician", "none"))
        checks.one_of("kind of errors", self.errors, ("transmission", "packet"))
        checks.of_type("sinr", self.sinr, bool)
        if self.seed is not None:
            self._set(seed=checks.whole("seed", self.seed))
        for band in self.bands:
            self._check_usable(band)

    def _check_usable(self, band: Band) -> None:
        packets = self.packets(band)[-1]
        if not 1 <= packets <= limits.MAX_RATE:
            raise ValueError(
                f"at its fastest, {band.name} carries {packets:,.0f} packets in a slot, and must "
                f"carry 1 to {limits.MAX_RATE:,}. Check slot_ms, packet_bytes and the Mbit/s of mcs"
            )
        if self.snr_db(band, 1.0) < self.least_snr_db(band):
            raise ValueError(
                f"{band.name} has no link even at 1 m; raise its power_dbm or lower margin_db"
            )

    def path_loss_db(self, band: Band, metres: Any) -> Any:
        """Return the path loss in dB, in the shape of `metres`.

        Args:
            band: The band, whose frequency matters.
            metres: A distance, or an array of distances. Less than 1 m counts as 1 m.
        """
        metres = np.maximum(metres, 1.0)
        free = 20 * np.log10(np.minimum(metres, self.breakpoint_m) * band.frequency_mhz) - 27.55
        return free + 10 * self.exponent * np.log10(np.maximum(metres / self.breakpoint_m, 1.0))

    def snr_db(self, band: Band, metres: Any) -> Any:
        """Return the SNR in dB, without shadowing or fading, in the shape of `metres`.

        Args:
            band: The band that is used.
            metres: A distance, or an array of distances.
        """
        return band.power_dbm - self.path_loss_db(band, metres) - band.noise_dbm

    def packets(self, band: Band) -> Array:
        """Return the whole packets that each scheme carries in a slot, with shape (schemes,).

        Args:
            band: The band whose modulation and coding schemes are meant.
        """
        return np.floor(band.schemes[:, 0] / self.mbps_per_packet + 1e-9)

    @property
    def mbps_per_packet(self) -> float:
        """The rate in Mbit/s that corresponds to one packet per slot."""
        return 8e-3 * self.packet_bytes / self.slot_ms

    def least_snr_db(self, band: Band) -> float:
        """Return the lowest SNR at which a link exists, in dB and including the margin.

        Args:
            band: The band that is used.
        """
        return float(band.schemes[np.argmax(self.packets(band) > 0), 1] + self.margin_db)

    def rate(self, band: Band, snr_db: Array) -> Array:
        """Return the packets per slot of the fastest scheme that leaves the margin, or 0 if none.

        Args:
            band: The band that is used.
            snr_db: An array of SNRs, in dB. The result has the same shape.
        """
        scheme = np.searchsorted(band.schemes[:, 1], snr_db - self.margin_db, side="right")
        return np.append(0.0, self.packets(band))[scheme]

    def reach_m(self, band: Band, snr_db: float | None = None) -> float:
        """Return the distance in metres at which the SNR, without shadowing, falls to a value.

        Args:
            band: The band that is used.
            snr_db: That value, in dB. By default it is the lowest SNR at which a link exists.
        """
        needed = self.least_snr_db(band) if snr_db is None else snr_db
        spare = self.snr_db(band, self.breakpoint_m) - needed
        return float(self.breakpoint_m * 10 ** (spare / (10 * self.exponent if spare > 0 else 20)))

    @cached_property
    def shadowing_levels_db(self) -> Array:
        """The equally likely values of the shadowing in dB, with shape (4096,)."""
        levels = ndtri((np.arange(SHADOWING_LEVELS) + 0.5) / SHADOWING_LEVELS)
        return self.shadowing_db * levels.clip(-SHADOWING_CLIP, SHADOWING_CLIP)

    @cached_property
    def shadowing_key(self) -> np.uint64:
        """The random key, derived from `seed`, that assigns each pair of devices its shadowing."""
        return seeds.key(self.seed or 0, seeds.Stream.SHADOWING)

    def pair_snr_db(self, band: Band, positions: Array, one: Array, other: Array) -> Array:
        """Return the SNR in dB, with shadowing, for P pairs of devices, with shape (P,).

        A pair has the same shadowing in both directions and on all bands.

        Args:
            band: The band that is used.
            positions: The positions of all devices in metres, with shape (N, 2).
            one: The index of each pair's first device, with shape (P,).
            other: The index of each pair's second device, with shape (P,).
        """
        pair = np.minimum(one, other) * limits.MAX_DEVICES + np.maximum(one, other)
        level = seeds.stream_keys(self.shadowing_key, pair) % np.uint64(SHADOWING_LEVELS)
        metres = np.hypot(*(positions[one] - positions[other]).T)
        return self.snr_db(band, metres) + self.shadowing_levels_db[level]
