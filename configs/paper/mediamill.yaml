# The paper's experiment on Mediamill. It has no ridge; this one guards against labels that never occur.
data: {name: mediamill}
components: 5
ridge: 1e-4
agents: 32
topology: erdos_renyi
lr: 0.005
beta: 1
max_steps: 5000
