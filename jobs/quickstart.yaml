# A first run: the paper's heterogeneous network, its two algorithms, and a solver that converges.
name: quickstart
study: convergence
seed: 1
networks:
  - name: heterogeneous
    source_dim: 3
    fc_antennas: 4
    antennas: [3, 4, 5]
    sensing_snr_db: [8, 9, 10]
    power: [2, 2, 3]
snr_db: [0, 10, 20]
realizations: 300
record: [trace, bound]
workers: 2                    # two Ray actors. Without this, so short a job would not start Ray
solvers:
  - cyclic
  - lbfgs
  - {name: batch, realizations: 10}
  - random
