# The paper's experiment on MNIST. It has no ridge, but without one M is singular.
data: {name: mnist}
components: 5
ridge: 1e-4
agents: 32
topology: erdos_renyi
lr: 0.005
beta: 1
max_steps: 5000
