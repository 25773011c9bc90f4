# The paper's convergence experiment on its heterogeneous network.
name: convergence-heterogeneous
study: convergence
seed: 1
networks:
  - name: heterogeneous
    source_dim: 3
    fc_antennas: 4
    antennas: [3, 4, 5]
    sensing_snr_db: [8, 9, 10]
    power: [2, 2, 3]
snr_db: {start: -10, stop: 20, step: 5}
realizations: 300
max_iterations: 50
solvers: [cyclic, batch, random]
