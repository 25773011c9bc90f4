# The paper's convergence experiment on its homogeneous network.
name: convergence-homogeneous
study: convergence
seed: 1
networks:
  - name: homogeneous
    source_dim: 4
    fc_antennas: 4
    sensors: 5
    antennas: 5
    sensing_snr_db: 9
    power: 2
snr_db: {start: -10, stop: 20, step: 5}
realizations: 300
max_iterations: 50
solvers: [cyclic, batch, random]
