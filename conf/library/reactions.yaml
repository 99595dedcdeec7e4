# Mass-action reactions, with up to `degree` molecules on each side.
defaults:
  - default
  - _self_

degree: 2
reactions: true
