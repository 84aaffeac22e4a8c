"""The posterior of a linear-Gaussian model from one big covariance matrix, with no recursion."""

from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import linalg, stats


@dataclass
class LinearSystem:
    """x' = F x + G w + u;  y = H x' + J x + R v;  x0 = m + S e."""

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    J: np.ndarray
    R: np.ndarray
    m: np.ndarray
    S: np.ndarray

    @classmethod
    def random(cls, rng, n=3, noises=2, channels=2):
        F = rng.normal(size=(n, n))
        return cls(
            F=0.95 * F / np.abs(np.linalg.eigvals(F)).max(),
            G=rng.normal(size=(n, noises)),
            H=rng.normal(size=(channels, n)),
            J=rng.normal(size=(channels, n)),
            R=np.tril(0.3 * rng.normal(size=(channels, channels)), -1) + 0.7 * np.eye(channels),
            m=rng.normal(size=n),
            S=rng.normal(size=(n, noises)),
        )

    def model(self, y, u):
        def step(old, now):
            w = numpyro.sample("w", dist.Normal().expand([self.G.shape[1]]).to_event(1))
            new = self.F @ old["x"] + self.G @ w + now["u"]
            numpyro.deterministic("total", new.sum() + w[0])
            mean = self.H @ new + self.J @ old["x"]
            numpyro.sample("y", dist.MultivariateNormal(mean, scale_tril=self.R), obs=now["y"])
            return {"x": new}, None

        with numpyro.plate("starts", self.S.shape[1]):
            e = numpyro.sample("e", dist.Normal())
        scan(step, {"x": self.m + self.S @ e}, {"y": y, "u": u})

    def posterior(self, y, u):
        """Means (T, n + 1) and the joint covariance of x and total, and the log evidence."""
        steps = len(y)
        q, starts = self.G.shape[1], self.S.shape[1]
        basis = np.eye(1 + starts + steps * q)  # a constant, then every noise term
        x = np.outer(self.m, basis[0]) + self.S @ basis[1 : 1 + starts]
        hidden, seen = [], []
        for t in range(steps):
            w = basis[1 + starts + t * q :][:q]
            old, x = x, self.F @ x + self.G @ w + np.outer(u[t], basis[0])
            hidden.append(np.vstack([x, x.sum(0) + w[0]]))
            seen.append(self.H @ x + self.J @ old)
        keep = np.isfinite(y).ravel()
        hidden, seen = np.vstack(hidden), np.vstack(seen)[keep]
        noise = linalg.block_diag(*[self.R @ self.R.T] * steps)[np.ix_(keep, keep)]
        of_data = seen[:, 1:] @ seen[:, 1:].T + noise
        cross, error = hidden[:, 1:] @ seen[:, 1:].T, y.ravel()[keep] - seen[:, 0]
        mean = hidden[:, 0] + cross @ np.linalg.solve(of_data, error)
        covariance = hidden[:, 1:] @ hidden[:, 1:].T - cross @ np.linalg.solve(of_data, cross.T)
        evidence = stats.multivariate_normal(cov=of_data).logpdf(error) if keep.any() else 0.0
        return mean.reshape(steps, -1), covariance, evidence
