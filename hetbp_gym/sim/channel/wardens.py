"""The exposure of each slot's transmissions to the wardens."""

from hetbp_gym.compiling import inline, linked
from hetbp_gym.scenario import wardens
from hetbp_gym.sim.data.layout import EXPOSURE, TRANSMIT, Pool, State, before

_divergence = inline(wardens.divergence)


@linked(before(TRANSMIT))
def expose_to_wardens(state: State, pool: Pool, slot: int) -> None:
    """Add up what each warden learns on each band, and share it among the band's senders.

    A sender's share is its part of the power that the warden receives.
    """
    air, snr, ledger = state.on_air, state.channel.snr_at_wardens, state.ledger
    for warden in range(snr.shape[0]):
        for modality in range(snr.shape[1]):
            total = 0.0
            for each in range(air.size[0]):
                if air.modality[each] == modality:
                    total += air.power[each] * snr[warden, modality, air.source[each]]
            if total == 0.0:
                continue
            exposure = _divergence(total) * air.airtime[0]
            ledger.exposure[0] += exposure
            for each in range(air.size[0]):
                if air.modality[each] == modality:
                    share = air.power[each] * snr[warden, modality, air.source[each]] / total
                    ledger.tally[air.source[each], EXPOSURE] += share * exposure
