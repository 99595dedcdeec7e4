defaults:
  - default
  - _self_

degree: 1
harmonics: 2
