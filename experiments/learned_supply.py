"""Learn an unknown labour supply curve from equilibrium wages: a small network, trained through `gge.newton`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import gge


class LabourMarket(eqx.Module):
    """Demand is known, and shifts. Log supply is a line plus a network in the log wage."""

    bend: eqx.nn.MLP

    def log_supply(self, log_wage):
        return 0.5 * log_wage + self.bend(log_wage)

    def __call__(self, log_wage, shift):
        return shift - log_wage - self.log_supply(log_wage)


def true_supply(log_wage):
    return jnp.tanh(1.5 * log_wage)


def loss(market, shifts, log_wages):
    solved = jax.vmap(lambda shift: gge.newton(market, 0.0, shift).x)(shifts)
    return jnp.mean((solved - log_wages) ** 2)


@eqx.filter_jit
def train(market, state, shifts, log_wages):
    value, gradient = eqx.filter_value_and_grad(loss)(market, shifts, log_wages)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(market, updates), state, value


log_wages = jnp.linspace(-1, 1, 32)
shifts = log_wages + true_supply(log_wages)  # the demand at which each of these wages clears the market
market = LabourMarket(eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0)))
optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
state = optimiser.init(eqx.filter(market, eqx.is_array))
for _ in range(1000):
    market, state, value = train(market, state, shifts, log_wages)

result = {
    "market": market,
    "loss": loss,
    "error": jnp.abs(jax.vmap(market.log_supply)(log_wages) - true_supply(log_wages)).max(),
}
print(f"Root mean squared miss in log wages: {value**0.5:.1e}. Largest error in log supply: {result['error']:.1e}.")
