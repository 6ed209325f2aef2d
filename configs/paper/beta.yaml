# The paper's first experiment, which repeats this for beta = 0.01, 0.1, 1, 10 and 100.
# It states no step for it, so lr is that of its second experiment.
data: {name: synthetic, n: 20, m: 30, samples: 3200, decay_a: 0.97, decay_b: 0.96}
components: 5
agents: 32
topology: erdos_renyi
lr: 1e-4
beta: 1
max_steps: 10000
