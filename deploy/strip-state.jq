# Reduces the output of `terraform state pull` to the attributes that atlas-audit reads. This removes all passwords and
# private keys.
def needed: [
  "id", "org_id", "project_id", "project_owner_id", "username", "usernames", "user_id", "team_id", "teams_ids", "teams",
  "api_key_id", "public_key", "project_assignment", "client_id", "roles", "role_names", "auth_database_name", "scopes",
  "role_name", "actions", "inherited_roles", "cidr_block", "ip_address", "aws_security_group"
];

{
  version,
  resources: [
    .resources[]
    | select(.mode == "managed" and (.type | startswith("mongodbatlas_")))
    | {"module": .["module"], mode, type, name, instances: [
        .instances[] | {index_key, attributes: (.attributes | with_entries(select(.key | IN(needed[]))))}
      ]}
  ]
}
