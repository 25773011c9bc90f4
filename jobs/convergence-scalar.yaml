# The paper's convergence experiment on its scalar network.
name: convergence-scalar
study: convergence
seed: 1
networks:
  - name: scalar
    source_dim: 1
    fc_antennas: 4
    antennas: [3, 4, 5]
    sensing_snr_db: [8, 9, 10]
    power: [2, 2, 3]
snr_db: {start: -10, stop: 20, step: 5}
realizations: 300
solvers:
  - {name: cyclic, max_iterations: 50}
  - {name: batch, max_iterations: 50}
  - random
  - lbfgs                     # not in the paper: it shows the maximum that the others approach
