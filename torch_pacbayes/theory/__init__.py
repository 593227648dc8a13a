"""The paper's inverse temperature and oracle bounds, and a bound on the risk of one fit."""

from ._bounds import exponential_weights_bound, gibbs_bound, gibbs_inverse_temperature
from ._certificate import RiskCertificate, risk_certificate

__all__ = [
    "RiskCertificate",
    "exponential_weights_bound",
    "gibbs_bound",
    "gibbs_inverse_temperature",
    "risk_certificate",
]
