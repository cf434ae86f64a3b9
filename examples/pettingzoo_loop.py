"""One agent for each device. Each favours its links that bring packets nearer their destination."""

import hetbp_gym as hb

PROGRESS = hb.LINK_FEATURES.index("progress")

env = hb.parallel_env(num_devices=20, slots=300)
observations, infos = env.reset(seed=0)
while env.agents:
    actions = {
        agent: 0.5 * env.unpack(observations[agent])["links"][:, PROGRESS] for agent in env.agents
    }
    observations, rewards, terminations, truncations, infos = env.step(actions)
print(f"delay: agents {env.result().delay:.1f}, reference {hb.simulate(env.scenario).delay:.1f}")
