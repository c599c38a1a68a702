# Example routing for subtle's alerts. The receivers are empty, so alerts show only on
# Alertmanager's own page. Give each a channel, for example:
#
#   - name: findings
#     slack_configs:
#       - api_url_file: /etc/alertmanager/slack-url
#         title: '{{ template "subtle.title" . }}'
#         text: '{{ template "subtle.text" . }}'
#         fallback: '{{ template "subtle.summary" . }}'
#         color: '{{ template "subtle.color" . }}'
#         mrkdwn_in: [pretext]
#         send_resolved: false
#
# Keep send_resolved off: a finding stays true when its alert expires. With that mrkdwn_in, Slack
# does not take an underscore or a star in your data for formatting.
templates: [subtle.tmpl]

route:
  receiver: findings
  group_by: [alertname, experiment, metric, treatment, direction]
  group_wait: 5s
  group_interval: 5m
  # A decision fires for 30 days and should be told once. Alertmanager forgets what it has sent
  # after --data.retention, so raise that too.
  repeat_interval: 31d
  routes:
    - receiver: guardrails
      matchers:
        - direction = harm
        - alertname =~ SubtleRejected|SubtleRuleChecked
    - receiver: data-quality
      matchers:
        - alertname = SubtleWarning
      group_by: [experiment, code]
      repeat_interval: 1d

receivers:
  - name: findings
  - name: guardrails
  - name: data-quality
