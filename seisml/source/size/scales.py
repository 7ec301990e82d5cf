"""The formulas of ML and mb, and where they hold."""

from dataclasses import dataclass

import numpy as np

from seisml.earth.attenuation import AttenuationTable

ML_FARTHEST_KM = 1000.0
MB_RANGE_DEG = (20.0, 100.0)
LEAST_SNR = 2.0  # a window of noise is this much louder than the one before it about three times in a hundred
CLEAR_SNR = 4.0  # noise then adds a hundredth to a magnitude


@dataclass(frozen=True)
class Scales:
    ml_terms: tuple[float, ...]
    mb_table: AttenuationTable

    def ml(self, amplitude_nm: np.ndarray, hypocentral_km: np.ndarray) -> np.ndarray:
        spreading, absorption, constant = self.ml_terms
        distance_km = np.maximum(hypocentral_km, 0.01)
        return np.log10(amplitude_nm) + spreading * np.log10(distance_km) + absorption * distance_km + constant

    def mb(
        self, amplitude_nm: np.ndarray, period_s: np.ndarray, distance_deg: np.ndarray, depth_km: np.ndarray
    ) -> np.ndarray:
        return np.log10(amplitude_nm / period_s) + self.mb_table(distance_deg, depth_km)
