"""`mfcvis` with approximate control variates: each control's mean comes from samples of its own.

Kang, "Multifidelity rare event simulation", section 2.3.2. The paper gives no formulas for it.
"""

from mfhpc.methods.mfcvis import Mfcvis
from mfhpc.sampling.variance.control_variates import Separate


class Mfacvis(Mfcvis):
    def _controls(self, name: str) -> Separate:
        return Separate(self.context, name, self.lf_models, self.search.density)
