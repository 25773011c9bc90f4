# The paper's runtime table: three sizes, three numbers of sensors, four algorithms.
# The conic solvers take seconds for one iteration at the largest size, so they get fewer.
name: runtime
study: runtime
seed: 1
networks:
  - name: K1-M2-N2
    source_dim: 1
    fc_antennas: 2
    antennas: 2
    sensing_snr_db: 9
    power: 2
    sweep: {sensors: [5, 10, 20]}
  - name: K4-M4-N4
    source_dim: 4
    fc_antennas: 4
    antennas: 4
    sensing_snr_db: 9
    power: 2
    sweep: {sensors: [5, 10, 20]}
  - name: K8-M8-N8
    source_dim: 8
    fc_antennas: 8
    antennas: 8
    sensing_snr_db: 9
    power: 2
    sweep: {sensors: [5, 10, 20]}
snr_db: 10
realizations: 300
solvers:
  - cyclic
  - {name: batch, max_iterations: 5}
  - {name: sdr, max_iterations: 5}
  - {name: tstinr, max_iterations: 5, options: {step: sdr}}   # by SDR, as the paper timed it
