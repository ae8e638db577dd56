format: jb-book
root: book/index
parts:
  - caption: Groundwork
    chapters:
      - file: book/mechanisms
      - file: book/primer
      - file: book/bayes
      - file: book/notation
  - caption: Five methods
    chapters:
      - file: book/visits
        sections:
          - file: book/visits-practice
          - file: book/visits-reproduction
      - file: book/sampling
        sections:
          - file: book/sampling-practice
          - file: book/sampling-reproduction
      - file: book/joint
        sections:
          - file: book/joint-practice
          - file: book/joint-extensions
          - file: book/joint-reproduction
      - file: book/multistate
        sections:
          - file: book/multistate-practice
          - file: book/multistate-reproduction
      - file: book/dropout
        sections:
          - file: book/dropout-practice
          - file: book/dropout-reproduction
      - file: book/trial
      - file: book/repairs
  - caption: In practice
    chapters:
      - file: book/own-data
      - file: book/own-study
  - caption: The evidence
    chapters:
      - file: book/scorecard
      - file: book/original-data
      - file: book/performance
  - caption: Reference
    chapters:
      - file: book/glossary
      - file: book/api
      - file: book/references
