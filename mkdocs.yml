site_name: Groundstate
site_description: What state the ground is in, from GNSS station positions
site_dir: build/site
strict: true

theme:
  name: material
  font: false  # the default fonts come from another host
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight

extra_css:
  - manual.css

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

# With `strict`, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
  not_found: warn

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/daily-event.md
      - tutorials/notebook.md
      - tutorials/live-alert.md
  - How-to guides:
      - how-to/install.md
      - Get data in:
          - how-to/import-files.md
          - how-to/fetch-from-ngl.md
          - how-to/connect-a-feed.md
          - how-to/edit-a-station.md
      - Look at data:
          - how-to/use-the-dashboard.md
          - how-to/see-what-happened.md
          - how-to/read-the-map.md
          - how-to/study-a-station.md
          - how-to/get-series.md
          - how-to/build-a-portal.md
          - how-to/make-figures.md
      - Analyse daily data:
          - how-to/segment-a-series.md
          - how-to/find-network-events.md
          - how-to/measure-motion.md
          - how-to/measure-tectonics.md
          - how-to/correct-steps.md
          - how-to/search-by-example.md
          - how-to/combine-processes.md
          - how-to/run-a-daily-service.md
      - Analyse high-rate data:
          - how-to/detect-earthquakes.md
          - how-to/find-slip.md
          - how-to/denoise.md
          - how-to/train-a-denoiser.md
          - how-to/resample-and-interpolate.md
          - how-to/cluster-stations.md
      - Watch live data:
          - how-to/run-a-chain.md
          - how-to/send-alerts.md
          - how-to/check-station-health.md
          - how-to/use-a-broker.md
      - Run the service:
          - how-to/deploy.md
          - how-to/operate-from-the-dashboard.md
          - how-to/keep-a-set-up.md
          - how-to/run-in-containers.md
          - how-to/control-access.md
          - how-to/monitor.md
          - how-to/back-up.md
          - how-to/expire-old-epochs.md
      - Extend Groundstate:
          - how-to/write-a-plug-in.md
          - how-to/add-a-filter.md
  - Reference:
      - Interfaces:
          - reference/commands.md
          - reference/http-api.md
          - Routes: reference/routes.md
          - reference/conventions.md
      - Data:
          - reference/formats.md
          - reference/import-rules.md
          - reference/series-queries.md
          - reference/feature-queries.md
      - Analyses:
          - reference/processes.md
          - Filters and their inputs: reference/filters.md
          - reference/provenance.md
          - reference/workflows.md
          - reference/schedules.md
          - reference/events.md
          - reference/step-decisions.md
          - reference/station-health.md
      - Live data:
          - reference/sources.md
          - reference/topics.md
          - reference/chains.md
          - reference/changing-flows.md
          - reference/set-up-file.md
          - reference/sinks.md
          - reference/brokers.md
          - Fields of flows: reference/flows.md
      - Operation:
          - reference/settings.md
          - reference/limits.md
          - reference/monitoring.md
          - reference/performance.md
  - Explanation:
      - explanation/methods.md
      - Daily methods:
          - explanation/segmentation.md
          - explanation/network-events.md
          - explanation/trajectories.md
          - explanation/tectonics.md
          - explanation/search.md
      - explanation/other-sensors.md
      - High-rate methods:
          - explanation/earthquake-detection.md
          - explanation/fault-slip.md
          - explanation/denoising.md
          - explanation/denoiser-model.md
          - explanation/clustering.md
      - The service:
          - explanation/live-analysis.md
          - explanation/faults.md
          - explanation/architecture.md
  - Glossary: glossary.md
