# The names of the columns in tables of readings and of heartbeats, as regular expressions. They
# are compared in lower case and without accents. SpO2 and the pulse are in recording/spellings.yaml.

time: 'time|stamp|zeit|heure|^(timp|tempo|tiempo|temps|tijd|tid|czas|cas|aika|hora|ora|время)\b'
interval: '(?<![a-z])(r-?ri?|ibi|nni?|ppi?|r2r|(inter)?beat)(?![a-z])|interval|^(rri?|ibi|nni?|ppi?)_?m?s$'
# A beat whose cell here is 1 or true is doubtful.
doubtful: '^(blocker|offline)$'
# Columns of numbers that hold nothing that a model reads. `inspect` lists them. Any other column
# of numbers that is left out gets a warning.
of_no_use:
  - 'motion|mov[ie]m|mouvement|beweg|miscare|движение|remind|alarm|vibrat|perfusion|^pi\b|pleth|^pvi\b'
  - 'error estimate|contact|^session$|^index$|^(no|nr|id|number|#)$|breaths'
  - 'sample|epoch|offset|confiden|probab|^(p[ _]?)?(w|n1|n2|n3|r|light|deep|nrem|sleep)$|desat|^lowest_spo2$|^low$|drop$|^rate$|^change$'
