# Prometheus alert rules for pubgit. They take one scrape job for each repository,
# with a name that starts with "pubgit". docs/monitoring.md says what to do about each.
groups:
  - name: pubgit-server
    rules:
      - alert: PubgitDown
        expr: up{job=~"pubgit.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "pubgit at {{ $labels.instance }} does not answer."

      - alert: PubgitQueriesFailing
        # An idle CA may not try again for hours, so one failure counts.
        expr: sum by (job, instance) (increase(pubgit_queries_total{outcome=~"other_error|http_5.."}[15m])) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "pubgit at {{ $labels.instance }} has failed queries."

      - alert: PubgitNoQuerySucceeds
        expr: |
          sum by (job) (increase(pubgit_queries_total{outcome=~"other_error|http_5.."}[15m])) > 0
          unless sum by (job) (increase(pubgit_queries_total{outcome="success"}[15m])) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Every change sent to {{ $labels.job }} is failing."

      - alert: PubgitRRDPBehind
        expr: pubgit_rrdp_lag_seconds > 300 unless pubgit_rrdp_held == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A change has waited over 5 minutes for an RRDP serial at {{ $labels.instance }}."

      - alert: PubgitRRDPHeld
        expr: max by (job) (pubgit_rrdp_held) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} is keeping new commits from validators."
          description: >-
            {{ range printf "topk(3, max by (publisher) (pubgit_rrdp_hold_lost{job=%q, kind='payloads'}) > 0)" $labels.job | query -}}
            {{ .Labels.publisher }} has lost {{ printf "%.0f" .Value }} ROA payloads. {{ end -}}
            "pubgit status" says more. To undo it: pubgit rollback --held. To let it out: pubgit rrdp release.

      - alert: PubgitHoldRanOut
        expr: time() - max by (job) (pubgit_rrdp_hold_ran_out_timestamp_seconds > 0) < 3600
        labels: {severity: critical}
        annotations:
          summary: "A hold of {{ $labels.job }} has ended by itself, and what it held has gone out."

      - alert: PubgitRsyncBehind
        # A server that keeps no trees has never switched one.
        expr: |
          changes(pubgit_rrdp_serial[15m] offset 5m) > 0
          and increase(pubgit_rsync_update_duration_seconds_count[20m]) == 0
          and pubgit_rsync_update_duration_seconds_count > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The rsync tree at {{ $labels.instance }} does not follow RRDP."

      - alert: PubgitRRDPErrors
        expr: sum by (job, instance) (rate(pubgit_rrdp_requests_total{status=~"5.."}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Validators get errors from {{ $labels.instance }}."

      - alert: PubgitSnapshotStampede
        expr: |
          sum by (job) (rate(pubgit_rrdp_requests_total{file="snapshot", status="200"}[15m])) > 0.1
          > sum by (job) (rate(pubgit_rrdp_requests_total{file="delta", status="200"}[15m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Validators fetch more snapshots than deltas from {{ $labels.job }}."

      - alert: PubgitDiskLow
        expr: pubgit_disk_free_bytes / pubgit_disk_size_bytes < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Under 10% of the disk is free at {{ $labels.instance }}."

      - alert: PubgitDiskFull
        # A snapshot and its gzip take about 2.2 times the objects' size.
        expr: pubgit_disk_free_bytes < 3 * pubgit_object_bytes + 64 * 1024 * 1024
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The disk at {{ $labels.instance }} has hardly room for another snapshot."

      - alert: PubgitDamageUnmended
        expr: sum without (kind) (pubgit_damage_unmended) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has damage on disk that it cannot mend. Run pubgit repair."

      - alert: PubgitDamageFound
        # What a start finds is in the counter's first sample, where increase misses it.
        expr: >-
          sum without (kind) (increase(pubgit_damage_found_total[6h])) > 0
          or (sum without (kind) (pubgit_damage_found_total) > 0 and time() - process_start_time_seconds < 6 * 3600)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found damage on its disk."

      - alert: PubgitTLSCertificateExpiring
        expr: pubgit_tls_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The TLS certificate at {{ $labels.instance }} expires within 7 days."

      - alert: PubgitTLSFilesRefused
        expr: pubgit_tls_files_refused == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The TLS files at {{ $labels.instance }} are unusable, so a restart would fail."

      - alert: PubgitBPKICertificateExpiring
        expr: min by (job) (pubgit_bpki_certificate_expiry_timestamp_seconds) - time() < 180 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The BPKI trust anchor of {{ $labels.job }} expires within 180 days."

      - alert: PubgitBPKIKeyAway
        # One node that reaches the token is enough: the others borrow its EE certificate.
        expr: max by (job, key) (pubgit_bpki_key_available) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "No node of {{ $labels.job }} can sign with the BPKI key {{ $labels.key }}."

      - alert: PubgitWitnessFailing
        expr: pubgit_witness_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The witness {{ $labels.witness }} does not cosign for {{ $labels.instance }}."

      - alert: PubgitNotWitnessed
        # Auditors refuse a quorum that is an hour old.
        expr: time() - pubgit_witness_quorum_timestamp_seconds > 20 * 60
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "No quorum of witnesses cosigns for {{ $labels.instance }}."

      - alert: PubgitRepliesEnding
        # An EE certificate lasts for 7 days, and is replaced after one.
        expr: pubgit_bpki_reply_certificate_expiry_timestamp_seconds - time() < 4 * 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Within 4 days, or already, {{ $labels.instance }} cannot answer under the BPKI key {{ $labels.key }}."

  # Of a cluster's nodes, "max" takes the one that knows most.
  - name: pubgit-publishers
    rules:
      - alert: PubgitFrozenPublisherExpiring
        expr: |
          max by (job, publisher) (pubgit_publisher_manifest_expiry_timestamp_seconds) - time() < 8 * 3600
          and max by (job, publisher) (pubgit_publisher_frozen) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.publisher }} is frozen, and cannot renew a manifest that expires within 8 hours."

      - alert: PubgitManifestExpiring
        expr: |
          max by (job, publisher) (pubgit_publisher_manifest_expiry_timestamp_seconds) - time() < 4 * 3600
          unless max by (job, publisher) (pubgit_publisher_frozen) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A manifest of {{ $labels.publisher }} expires within 4 hours, or has expired."

      - alert: PubgitPublisherSilent
        expr: time() - max by (job, publisher) (pubgit_publisher_last_contact_timestamp_seconds) > 36 * 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.publisher }} has not been heard from for 36 hours."

      - alert: PubgitPublisherFlagged
        expr: max by (job, publisher) (pubgit_publisher_flagged) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A query of {{ $labels.publisher }} looks like a bad publish."

      - alert: PubgitMassWithdrawal
        # It ends once a rollback has undone all that was flagged.
        expr: |
          max by (job) (pubgit_mass_withdrawals) > 0
          or (sum by (job) (increase(pubgit_flags_total{code="mass-withdrawal"}[30m])) > 0 and max by (job) (pubgit_publisher_flagged) == 1)
        labels: {severity: critical}
        annotations:
          summary: "Publishers of {{ $labels.job }} have withdrawn many objects or ROA payloads."

      - alert: PubgitPublisherFailing
        # A cluster's replicas know of no refusals.
        expr: max by (job, publisher) (pubgit_publisher_failing) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The queries of {{ $labels.publisher }} keep being refused."

      - alert: PubgitPublisherUnverified
        # A stranger can cause this, so it is one alert for all, and outwaits a burst's half hour.
        expr: max by (job) (pubgit_unverified_publishers) > 0
        for: 45m
        labels: {severity: warning}
        annotations:
          summary: "A publisher of {{ $labels.job }} may have changed its key or its clock."

  - name: pubgit-validators
    rules:
      - alert: PubgitUnfitObjects
        expr: max by (job) (pubgit_unfit_objects) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has objects over which validators may drop it."

      - alert: PubgitSnapshotLarge
        expr: max by (job) (pubgit_rrdp_snapshot_size_bytes) > 800e6
        labels: {severity: warning}
        annotations:
          summary: "The snapshot of {{ $labels.job }} nears the 1 GB that FORT downloads."

      - alert: PubgitSnapshotNearLimit
        expr: max by (job) (pubgit_rrdp_snapshot_size_bytes) > 1.7e9
        labels: {severity: critical}
        annotations:
          summary: "The snapshot of {{ $labels.job }} nears the 2 GiB that rpki-client downloads."

  - name: pubgit-cluster
    rules:
      - alert: PubgitNoWriter
        expr: sum by (job) (pubgit_cluster_role{role="writer"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No node of {{ $labels.job }} holds the lease."

      - alert: PubgitNodeBehind
        expr: pubgit_cluster_lag_seconds > 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot follow the bucket."

      - alert: PubgitBucketDamaged
        expr: pubgit_cluster_bucket_damaged == 1 or increase(pubgit_cluster_repaired_packs_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found packs lost or damaged in the bucket."

      - alert: PubgitSigningKeyMissing
        expr: pubgit_cluster_key_missing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not followed a rotation of the signing key, and cannot take over."

  - name: pubgit-public
    rules:
      - alert: PubgitPublicDiffers
        expr: max_over_time(pubgit_public_differs[15m]) == 1
        labels: {severity: critical}
        annotations:
          summary: "The public URL of {{ $labels.instance }} has served what the journal does not record."

      - alert: PubgitPublicFailing
        expr: pubgit_public_up == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot fetch a serial of its own from its public URL."

      - alert: PubgitPublicBehind
        expr: pubgit_public_lag_seconds > 300
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The public URL of {{ $labels.instance }} is over 5 minutes behind."

  - name: pubgit-observer
    rules:
      - alert: PubgitObserverFailing
        expr: pubgit_observer_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot poll the repository that it observes."

      - alert: PubgitSourceFlagged
        expr: time() - pubgit_observer_last_flag_timestamp_seconds < 3600
        labels: {severity: warning}
        annotations:
          summary: "The repository that {{ $labels.instance }} observes was flagged: {{ $labels.code }}."
