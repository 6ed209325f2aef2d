# The paper's synthetic problem on a ring, which is also what runs with no arguments.
data:
  name: synthetic
topology: ring
components: 5
