mode: offline # online sends the run to W&B
project: mfsindy
entity: null
group: null # in a sweep, the name of the sweep's folder
name: null
tags: []
