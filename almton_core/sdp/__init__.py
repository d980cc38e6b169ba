"""What the SDP backends share: scaling, retries, the polish and the record of every solve.

For the cubic g.s + s.Qs / 2 + T[s, s, s] / 6, the SDP of Ahmadi and Zhang that the paper uses is

    minimize    Tr(QX) / 2 + g.x + y / 2
    subject to  Tr(T_i X) / 2 + (Qx)_i + g_i = 0  and  v_i = Tr(T_i X) + (Qx)_i  for every i,
                [[Q + T[x], v], [v, y]] and [[X, x], [x, 1]] positive semidefinite.

Its objective is never negative. A local minimizer x gives the value 0, with X = x x^T, so an SDP that is
infeasible or has a positive value shows that there is none.
"""

from almton_core.errors import missing_package
from almton_core.sdp.backend import SdpAnswer, SdpBackend, SdpOptions, SdpStatus

__all__ = ["SdpAnswer", "SdpBackend", "SdpOptions", "SdpStatus", "missing_package"]
