# The other columns follow the double_ris scenario of the same name.
wide:
  shadow1_db: {low: 0, high: 10}
  shadow2_db: {low: 0, high: 10}
  shadow3_db: {low: 0, high: 10}
paper: {shadow1_db: {low: 0, high: 10}, shadow2_db: {low: 0, high: 10}, shadow3_db: {low: 0, high: 10}}
urban: {shadow1_db: 2, shadow2_db: 4, shadow3_db: 8}
rural: {shadow1_db: 2, shadow2_db: 4, shadow3_db: 8}
