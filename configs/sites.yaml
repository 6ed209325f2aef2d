# Two tables at each site, on hosts that can reach only their neighbors. See docs/hosts.md.
data:
  a: data/site{rank}/a.csv
  b: data/site{rank}/b.csv
topology: ring
strict: true
out: runs/sites
resume: true
