"""Train a GNN scheduler from reward alone with PPO, in one file, and evaluate it.

python examples/ppo_gnn.py [--minutes 5] [--seed 0] [--out ppo_gnn.safetensors]

The task is `sinr`, where links that are scheduled together can spoil each other's transmissions.
The model sees only the raw features. Each link has its own reward and its own probability ratio.
The manual's tutorial "Train a GNN from reward" explains each step.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import torch
from safetensors.torch import save_model
from torch import nn
from torch_geometric.utils import scatter

import hetbp_gym as hb
from hetbp_agents import RandomLGS

ENVS, DEVICES, SLOTS, LAYERS = 16, 60, 150, 3  # LAYERS: the kinds of radio
ROLLOUT, EPOCHS, CLIP, LEARNING_RATE = 4, 2, 0.2, 0.01


class Scheduler(nn.Module):
    """One round of messages over conflict neighbours and interferers, and a logit for each link."""

    CONTROL, FEATURES, INTERFERERS = "scheduler", "raw", 6

    def __init__(self, num_features, width=16):
        super().__init__()
        self.embed = nn.Linear(num_features, 2 * width)
        self.edge = nn.Linear(len(hb.EDGE_FEATURES), width)
        self.hidden = nn.Sequential(nn.Linear(num_features + width, 32), nn.SiLU())
        self.out = nn.Linear(num_features + 32, 1)
        for parameter in self.out.parameters():  # so that training starts from the reference
            nn.init.zeros_(parameter)

    def logits(self, data):
        (other, own), (theirs, ours) = data.edge_index, self.embed(data.x).chunk(2, dim=1)
        pairs = theirs.index_select(0, other) + ours.index_select(0, own)
        messages = scatter((pairs + self.edge(data.edge_attr)).relu(), own, dim_size=len(data.x))
        hidden = self.hidden(torch.cat([data.x, messages.log1p()], dim=1))
        return 2 * (self.out(torch.cat([data.x, hidden], dim=1))[:, 0] + data.weight.log()) + 1

    def forward(self, data):
        """The policy without noise: LGS on the logits, among those that are above -6."""
        logits = self.logits(data)
        return torch.stack([logits / 2 - data.weight.log(), -1.0 * (logits <= -6)], dim=1)


class Critic(nn.Module):
    """Estimates the reward that each layer of each environment will earn in this slot."""

    def __init__(self, num_features, width=16):
        super().__init__()
        self.link = nn.Linear(num_features, width)
        self.value = nn.Sequential(nn.Linear(width + LAYERS, 32), nn.SiLU(), nn.Linear(32, 1))

    def forward(self, data, group):
        pooled = scatter(self.link(data.x).relu(), group, dim_size=ENVS * LAYERS).log1p()
        return self.value(torch.cat([pooled, torch.eye(LAYERS).repeat(ENVS, 1)], dim=1))[:, 0]


def train(minutes, seed, out):
    torch.manual_seed(seed)
    envs = gym.make_vec(
        "HetMuNet-Sinr-v0",
        num_envs=ENVS,
        num_devices=DEVICES,
        slots=SLOTS,
        view="graph",
        features=Scheduler.FEATURES,
        interferers=Scheduler.INTERFERERS,
        link_rewards=True,
        training=True,  # no test network is ever used
        autoreset_mode="SameStep",
    )
    # First episodes of different lengths, so that later batches mix bursts with quiet slots.
    lengths = [{"slots": SLOTS * (index + 1) // ENVS} for index in range(ENVS)]
    observation, info = envs.reset(seed=seed * ENVS, options=lengths)
    num_features = observation["x"].shape[-1]
    model, critic = Scheduler(num_features), Critic(num_features)
    average = torch.optim.swa_utils.AveragedModel(
        model, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.97)
    )
    optimiser = torch.optim.Adam([*model.parameters(), *critic.parameters()])

    start, progress, reported, delays = time.monotonic(), 0.0, 0, []
    while progress < 1:
        # Collect a few slots of every environment.
        rollout = []
        for _ in range(ROLLOUT):
            data, mask = hb.to_pyg(observation), observation["row_mask"]
            group = data.batch * LAYERS + data.ends[0] % LAYERS  # the links that share a band
            with torch.no_grad():
                schedules = RandomLGS(model.logits(data), data)
                times = schedules.sample()
                action = hb.to_action(observation, times.isfinite())
                observation, _, _, ended, info = envs.step(action)
                # A link is credited with what its whole layer earned, since it affects the others.
                rewards = torch.from_numpy(info["link_rewards"][mask])
                earned = scatter(rewards, group, dim_size=ENVS * LAYERS)
                advantage = (earned - critic(data, group))[group]
                rollout.append((data, group, times, schedules.log_prob(times), earned, advantage))
            delays += info["final_info"]["delay"][ended].tolist() if ended.any() else []

        # Improve the policy on them, with one slot of all environments as a minibatch.
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * 0.05**progress
        for data, group, times, old_log_prob, earned, advantage in EPOCHS * rollout:
            ratio = (RandomLGS(model.logits(data), data).log_prob(times) - old_log_prob).exp()
            clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
            policy_loss = -torch.minimum(ratio * advantage, clipped * advantage).sum() / len(earned)
            value_loss = (critic(data, group) - earned).square().mean()
            optimiser.zero_grad()
            (policy_loss + value_loss).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 5.0)
            optimiser.step()
        average.update_parameters(model)

        # Report and save ten times, so that an interrupted run leaves its weights.
        progress = (time.monotonic() - start) / (60 * minutes) if minutes else 1.0
        if int(10 * progress) > reported:
            save_model(average.module, out)
            recent = f"{sum(delays) / len(delays):.1f} slots" if delays else "no episode has ended"
            print(f"{min(progress, 1):4.0%}  delay of the training episodes: {recent}", flush=True)
            reported, delays = int(10 * progress), []


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="ppo_gnn.safetensors")
    parser.add_argument("--networks", default="10", help="test networks of 100 devices")
    options = parser.parse_args()
    train(options.minutes, options.seed, options.out)
    policy = f"{Path(__file__).with_suffix('')}:Scheduler@{options.out}"
    command = ["evaluate", policy, "sinr-greedy", "--radio", "all", "--devices", "100"]
    command += ["--topologies", options.networks, "--flow-sets", "1"]
    subprocess.run([sys.executable, "-m", "hetbp_train", *command], check=True)
