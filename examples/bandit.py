"""A restless bandit: a base station can transmit on 35% of its channels in each slot.

A channel that is used wears down, and one that rests recovers.
"""

import wcmdp

rest = [[0.95, 0.05, 0.0], [0.3, 0.65, 0.05], [0.05, 0.25, 0.7]]
transmit = [[0.6, 0.35, 0.05], [0.05, 0.55, 0.4], [0.0, 0.1, 0.9]]

channels = wcmdp.RestlessBandit.from_matrices(
    rest,
    transmit,
    r0=[0, 0, 0],
    r1=[1.0, 0.6, 0.1],
    budget=0.35,
    states=("clear", "noisy", "jammed"),
    actions=("rest", "transmit"),
)

if __name__ == "__main__":
    policy = wcmdp.LPUpdate(channels)
    print(wcmdp.relax(channels), end="\n\n")
    print(policy.act(["noisy", "clear", "jammed", "noisy"], seed=0), end="\n\n")
    print(wcmdp.simulate(channels, policy, n_arms=20))
