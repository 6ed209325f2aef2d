# The paper's second experiment, which repeats this for topology = erdos_renyi, grid and ring.
data: {name: synthetic, n: 50, m: 50, samples: 3200, decay_a: 0.99, decay_b: 0.98}
components: 5
agents: 16
topology: ring
lr: 1e-4
beta: 1
max_steps: 30000
